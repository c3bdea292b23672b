"""A survey's design, against R's survey package."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import model_and_fit

from misspec import InputError, repair, spec_test
from misspec.intake.rows import Roles

DESIGN = {"weights": "w", "cluster": "unit", "strata": "stratum"}


def sampled():
    """The strata have 2, 3 or 1 units, which are numbered afresh. Every number is a formula's."""
    sizes = [2] * 12 + [3] * 3 + [1]
    units = pd.DataFrame(
        [(h, j) for h, n in enumerate(sizes) for j in range(n)], columns=["stratum", "unit"]
    )
    data, i = units.loc[units.index.repeat(20)], np.arange(680)
    data = data.assign(
        x=np.sin(i) + np.cos(data.index),
        w=1 + (i % 7) / 3,
        domain=(data.index % 5 > 0) & (i % 3 > 0),
    )
    return data.assign(
        y=data.x + np.sin(i**2) + np.sin(data.stratum) + np.sin(data.index * 3) / 2
    ).reset_index(drop=True)


# From survey 4.5: SE(svyglm(y ~ x, design))["x"], with svydesign(~unit, strata = ~stratum,
# weights = ~w, nest = TRUE) and options(survey.lonely.psu = "adjust").
@pytest.mark.parametrize(("subset", "theirs"), [(None, 0.09394313663), ("domain", 0.1006186938)])
def test_the_scores_variance_is_that_of_r(subset, theirs):
    model, fit = model_and_fit("y ~ x", sampled(), Roles(**DESIGN, subset=subset))
    matrix, weights = model.design.raw, fit.sample.weights
    influence = np.linalg.solve(
        matrix.T * weights @ matrix, matrix.T * weights * fit.moments.residual
    )
    assert np.sqrt(fit.sample.dependence.variance_of_sums(influence))[1] == pytest.approx(
        theirs, rel=1e-6
    )


def test_units_may_be_numbered_afresh_in_each_stratum():
    data = sampled()
    result = spec_test("y ~ x", data, **DESIGN, n_boot=39)
    assert result.n_clusters == 34
    assert any("one sampling unit" in note for note in result.notes)
    unique = data.assign(unit=10 * data.stratum + data.unit)
    assert spec_test("y ~ x", unique, **DESIGN, n_boot=39).pvalue == result.pvalue
    fit = smf.wls("y ~ x", data, weights=data.w).fit()
    assert spec_test(fit, cluster="unit", strata="stratum", n_boot=39).pvalue == result.pvalue
    assert repair(fit, cluster="unit", strata="stratum", n_boot=39).test.n_clusters == 34


def test_strata_alone_are_ambiguous_in_a_cox_model():
    with pytest.raises(InputError, match=r"write strata\(g\)"):
        spec_test("Surv(w, domain) ~ x", sampled(), family="cox", strata="stratum")
