import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs.checks import DESIGNS
from helpers import model_and_fit
from scipy import stats

from misspec import InputError, spec_test
from misspec.diagnosis.checks.table import run_checks
from misspec.intake.rows import ROLE_KEYS, Roles


def table(n=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "e"])
    return data.assign(count=rng.poisson(np.exp(1 + 0.4 * data.x))), rng


def test_extra_zeros_leave_the_mean_right_and_are_reported():
    data, rng = table()
    data["count"] *= rng.random(500) > 0.6
    result = spec_test("count ~ x + z", data, family="poisson")
    zeros, dispersion = result.checks["zeros"], result.checks["dispersion"]
    assert result.pvalue > 0.05 > 1e-10 > max(zeros.pvalue, dispersion.pvalue)
    fit = smf.poisson("count ~ x + z", data).fit(disp=0)
    expected = np.exp(-fit.predict()).sum()
    assert zeros.size == pytest.approx((data["count"] == 0).sum() / expected, rel=0.02)
    assert dispersion.size == pytest.approx(np.mean(fit.resid_pearson**2), rel=0.15)
    assert "negative binomial" in " ".join(result.summary().split())
    assert "of the counts are zero" in result.to_html()


def test_the_variable_at_fault_is_named():
    data, rng = table(1500)
    data["y"] = data.x + data.e * np.exp(0.4 * data.z)
    spread = spec_test("y ~ x + z", data, n_boot=19).checks["spread"]
    assert (spread.variable, "robust" in spread.advice) == ("z", True)
    # The outer thirds of z lie 1.09 standard deviations from its mean.
    assert spread.size == pytest.approx(np.exp(0.4 * 2 * 1.09), rel=0.12)
    data["count"] = rng.poisson(
        np.exp(1 + 0.4 * data.x) * np.where(data.z > 0, rng.gamma(1, 1, 1500), 1)
    )
    checks = spec_test("count ~ x + z", data, family="poisson", n_boot=19).checks
    assert checks["dispersion"].variable == checks["zeros"].variable == "z"


@pytest.mark.parametrize(
    ("formula", "family", "names"),
    [
        ("y ~ age", "gaussian", {"spread"}),
        ("cost ~ age", "gamma", {"spread"}),
        ("voted ~ age", "logit", set()),
        ("visits ~ age", "poisson", {"dispersion", "zeros"}),
        ("cost ~ age", "poisson", set()),
        ("visits ~ age", "negbin", {"zeros"}),
        ("visits + I(school + 1) ~ age", "binomial", {"dispersion"}),
    ],
)
def test_which_checks_apply(formula, family, names, data):
    assert set(spec_test(formula, data, family=family, method="ocsvm").checks) == {
        "dependence",
        *names,
    }


@pytest.mark.parametrize(
    "name", ["null_spread_lognormal", "null_poisson", "null_negbin", "null_binomial"]
)
def test_their_pvalues_are_uniform_under_a_right_model(name):
    found = []
    for seed in range(120):
        given = DESIGNS[name](np.random.default_rng(seed))
        roles = Roles(**{key: given.pop(key) for key in ROLE_KEYS if key in given})
        checks = run_checks(model_and_fit(given.pop("model"), roles=roles, **given)[1]).checks
        found.append({name: check.pvalue for name, check in checks.items()})
    for _, pvalues in pd.DataFrame(found).items():
        assert stats.kstest(pvalues, "uniform").pvalue > 0.002


def test_what_clusters_share_is_not_taken_for_underdispersion():
    sizes = []
    for seed in range(60):
        given = DESIGNS["null_poisson_related"](np.random.default_rng(seed))
        roles = Roles(cluster=given.pop("cluster"))
        fit = model_and_fit(given.pop("model"), roles=roles, **given)[1]
        sizes.append(run_checks(fit).checks["dispersion"].size)
    # With the leverage of independent rows, this would be 0.87.
    assert 0.93 < np.mean(sizes) < 1.05


def test_quantile_residuals_are_normal_only_under_the_right_law(data):
    def largest_gap(family):
        quantiles = spec_test("count ~ x", counts, family=family, method="ocsvm").quantiles
        expected = stats.norm.ppf((np.array(quantiles.ranks) + 0.5) / quantiles.rows)
        return np.abs(quantiles.values - expected)[np.abs(expected) < 2].max()

    counts, rng = table(2000)
    counts["count"] = rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.4 * counts.x)))
    assert largest_gap("negbin") < 0.2 < 0.8 < largest_gap("poisson")
    with pytest.raises(InputError, match="known law"):
        spec_test("y ~ age", data, family="quantile").plot_quantiles()


def test_a_rejection_that_rests_on_a_miscoded_row_names_it():
    data = table()[0].assign(y=lambda d: d.x + d.e)
    data.loc[17, "x"] = 40
    result = spec_test("y ~ x + z", data)
    # Every draw keeps the wild row's own residual, so no p-value here comes near 0.001.
    assert 0.002 < result.pvalue < 0.03
    assert result.misfit.rows == [17]
    assert "rests on one row: data row 18" in result.summary()
    data = table()[0].assign(y=lambda d: d.x + 0.2 * d.z**2 + d.e)
    result = spec_test("y ~ x + z", data)
    assert (result.pvalue, result.misfit.rows) == (0.001, [])
