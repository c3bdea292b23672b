import json

import numpy as np
import pytest
from helpers import survey
from hypothesis import example, given
from hypothesis import strategies as st

from misspec import spec_test
from misspec.methods.table import METHODS

COLUMNS = ["age", "income", "w"]
seeds = st.integers(0, 1000)
models = st.sampled_from([("y", "gaussian"), ("voted", "logit"), ("visits", "poisson")])
every_method = pytest.mark.parametrize("method", METHODS)


def pvalue(data, model, method, columns=COLUMNS):
    formula = f"{model[0]} ~ {' + '.join(columns)}"
    return spec_test(formula, data, family=model[1], method=method, n_boot=199).pvalue


@every_method
@given(seeds, models, st.lists(st.integers(-8, 14), min_size=4, max_size=4), st.floats(-1e3, 1e3))
@example(0, ("y", "gaussian"), [14, -6, 0, 9], 0.0)
def test_units(method, seed, model, powers, shift):
    data = survey(150, seed)
    rescaled = data.assign(
        **{c: (data[c] + shift) * (-10.0) ** p for c, p in zip(COLUMNS, powers, strict=False)},
        y=data.y * 10.0 ** powers[3],
    )
    assert pvalue(rescaled, model, method) == pytest.approx(pvalue(data, model, method), rel=1e-4)


@every_method
@given(seeds, models, st.permutations([*COLUMNS, "region"]))
def test_column_order(method, seed, model, order):
    data = survey(150, seed)
    expected = pvalue(data, model, method, [*COLUMNS, "region"])
    assert pvalue(data, model, method, order) == pytest.approx(expected, rel=1e-4)


@every_method
@given(seeds, models, st.lists(st.integers(-3, 3), min_size=3, max_size=3))
def test_a_redundant_column(method, seed, model, weights):
    data = survey(150, seed)
    data["spare"] = 2 + data[COLUMNS] @ np.array(weights)
    expected = pvalue(data, model, method)
    assert pvalue(data, model, method, [*COLUMNS, "spare"]) == pytest.approx(expected, rel=1e-4)


@every_method
def test_the_scale_of_weights_and_the_labels_of_clusters(method, data):
    plain = spec_test("y ~ age + income", data, method=method, weights="w", cluster="school")
    other = spec_test(
        "y ~ age + income",
        data,
        method=method,
        weights=1e6 * data.w,
        cluster=(99 - data.school).astype(str),
    )
    assert other.pvalue == pytest.approx(plain.pvalue, rel=1e-4)


@every_method
def test_the_recorded_seed_repeats_the_run(method, data):
    first = spec_test("y ~ age + income", data, method=method, rng=np.random.default_rng(5))
    stored = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert (
        spec_test("y ~ age + income", data, method=method, rng=stored["seed"]).to_dict() == stored
    )
