import numpy as np
import pytest

from misspec.models.covariates import Variable
from misspec.models.lineage import trace_origins


def test_derived_columns_are_traced_and_others_are_not():
    rng = np.random.default_rng(0)
    age, income, female = (
        rng.integers(20, 70, 300),
        rng.lognormal(9, 1, 300),
        rng.integers(2, size=300),
    )
    columns = {
        "agesq": (age - 40.0) ** 2 / 100,
        "age": age,
        "lincome": np.log(income).astype(np.float32),
        "income": income,
        "female": female,
        "female_age": female * age,
        "nearly": age**2 + rng.normal(size=300),
        "tier": rng.integers(3, size=300),
    }
    columns["is_top"] = columns["tier"] == 2
    origins = trace_origins(Variable(name, np.asarray(v, float)) for name, v in columns.items())
    bases = {name: origin.bases for name, origin in origins.items()}
    assert bases == {"agesq": ("age",), "lincome": ("income",), "female_age": ("age", "female")}
    assert origins["agesq"].values({"age": [100]}) == pytest.approx([36])
