"""Fits from other packages: our residuals are theirs, and our test is the formula's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import panel, pvalue

from misspec import InputError, spec_test
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.structure.stage import settled_fit

pytestmark = pytest.mark.filterwarnings("ignore")
EFFECTS = {"absorb": ["firm", "year"], "cluster": "firm"}


@pytest.fixture(scope="module")
def pf():
    return pytest.importorskip("pyfixest")


@pytest.fixture(scope="module")
def lm():
    return pytest.importorskip("linearmodels")


@pytest.fixture
def data():
    data = panel()
    data.loc[[3, 77], "x"] = np.nan
    return data


def assert_same(fitted, residual, formula, data, **options):
    fit = settled_fit(build_model(Request(fitted)))
    theirs = pd.Series(np.ravel(residual), build_positions(fitted, data, fit))
    np.testing.assert_allclose(fit.moments.residual, theirs.loc[fit.sample.row], atol=2e-4)
    assert pvalue(fitted) == pytest.approx(pvalue(formula, data, **options), abs=1e-4)


def build_positions(fitted, data, fit):
    return fitted._data.index if hasattr(fitted, "_data") else np.flatnonzero(data.x.notna())


@pytest.mark.parametrize(
    ("name", "theirs", "given", "ours", "options"),
    [
        (
            "feols",
            "y ~ np.exp(x) + z | firm + year",
            {"vcov": {"CRV1": "firm"}},
            "y ~ np.exp(x) + z",
            EFFECTS,
        ),
        (
            "feols",
            "y ~ x | firm",
            {"vcov": {"CRV1": "state+boss"}, "weights": "w"},
            "y ~ x",
            {"absorb": "firm", "cluster": ["state", "boss"], "weights": "w"},
        ),
        ("feols", "y ~ x + z", {"vcov": "hetero"}, "y ~ x + z", {}),
        (
            "feols",
            "y ~ x | firm + year | p ~ z",
            {"vcov": {"CRV1": "firm"}},
            "y ~ p + x | z + x",
            EFFECTS,
        ),
        (
            "fepois",
            "c ~ x + z | firm + year",
            {"vcov": {"CRV1": "firm"}},
            "c ~ x + z",
            {**EFFECTS, "family": "poisson"},
        ),
    ],
)
def test_pyfixest(name, theirs, given, ours, options, pf, data):
    fitted = getattr(pf, name)(theirs, data, **given)
    assert_same(fitted, fitted.resid(), ours, data, **options)
    assert spec_test(fitted, method="ocsvm").n_dropped == len(data) - fitted._N


def test_a_term_goes_into_pyfixests_formula(pf, data):
    data["y"] += 0.5 * data.z**2
    first = spec_test(pf.feols("y ~ x + z | firm", data), extra=["w"]).findings[0]
    assert first.advice == "Add I(z**2) to the regressors, before the first |."
    assert spec_test(pf.feols(f"y ~ x + z + {first.term} | firm", data)).pvalue > 0.01


def test_what_pyfixest_cannot_give_is_refused(pf, data):
    with pytest.raises(InputError, match="lean"):
        spec_test(pf.feols("y ~ x | firm", data, lean=True))
    with pytest.raises(InputError, match="fetch_model"):
        spec_test(pf.feols("y + p ~ x | firm", data))


def test_linearmodels_panel(lm, data):
    indexed = data.set_index(["firm", "year"])
    model = lm.PanelOLS(
        indexed.y, indexed[["x", "z"]], weights=indexed.w, entity_effects=True, time_effects=True
    )
    fitted = model.fit(cov_type="clustered", cluster_entity=True)
    assert_same(fitted, fitted.idiosyncratic, "y ~ x + z", data, weights="w", **EFFECTS)
    assert "w" in spec_test(fitted, indexed, extra=["w"], method="ocsvm").covariates


def test_linearmodels_absorbing(lm, data):
    data = data.dropna().reset_index(drop=True)
    model = lm.AbsorbingLS(
        data.y, data[["x", "z"]], absorb=data[["firm", "year"]].astype("category")
    )
    fitted = model.fit(cov_type="clustered", clusters=data.firm)
    assert_same(fitted, fitted.resids, "y ~ x + z", data, **EFFECTS)


def test_linearmodels_instruments(lm, data):
    fitted = lm.IV2SLS.from_formula("y ~ 1 + x + [p ~ z]", data, weights=data.w).fit()
    assert_same(fitted, fitted.resids.dropna(), "y ~ p + x | z + x", data, weights="w")


def test_driscoll_kraay_errors_in_each_package(pf, lm):
    data = panel(firms=8, years=60)
    expected = spec_test("y ~ x + z", data, absorb="firm", time="year", method="ocsvm")
    options = {"time_id": "year", "panel_id": "firm", "lag": 1}
    panel_model = lm.PanelOLS.from_formula(
        "y ~ x + z + EntityEffects", data.set_index(["firm", "year"])
    )
    for fitted in (
        pf.feols("y ~ x + z | firm", data, vcov="DK", vcov_kwargs=options),
        panel_model.fit(cov_type="kernel"),
    ):
        result = spec_test(fitted, method="ocsvm")
        assert (result.pvalue, result.null) == (pytest.approx(expected.pvalue), expected.null)
    pooled = smf.ols("y ~ x + z", data).fit(
        cov_type="hac-groupsum", cov_kwds={"time": data.year.to_numpy() - 2000, "maxlags": 1}
    )
    assert pvalue(pooled) == pytest.approx(pvalue("y ~ x + z", data, time="year", cluster="firm"))


def exchangeable(data):
    family = sm.families.Poisson()
    return smf.gee(
        "c ~ x + z", "firm", data, family=family, cov_struct=sm.cov_struct.Exchangeable()
    ).fit()


@pytest.mark.parametrize(
    "fit",
    [
        lambda d, lm: smf.mixedlm("y ~ x + z", d, groups="firm").fit(),
        lambda d, lm: smf.mixedlm(
            "y ~ x + z", d, groups="state", re_formula="1 + z", vc_formula={"f": "0 + C(firm)"}
        ).fit(),
        lambda d, lm: exchangeable(d),
        lambda d, lm: sm.GLSAR(d.y, sm.add_constant(d[["x", "z"]]), 2).iterative_fit(20),
        lambda d, lm: lm.RandomEffects.from_formula(
            "y ~ 1 + x + z", i := d.set_index(["firm", "year"]), weights=i.w
        ).fit(),
    ],
)
def test_whitened_residuals_solve_the_packages_own_equations(fit, lm):
    model = build_model(Request(fitted := fit(panel(), lm)))
    assert model.estimation_gap(model.given_theta) < 1e-4
    assert model.mean.estimation_gap(model.given_theta) > 1e-2
    assert all(0 < pvalue(fitted, method=method) <= 1 for method in ("adaptive", "nusvm"))


def test_an_autoregression_is_its_regression_on_lags():
    spots = sm.datasets.sunspots.load_pandas().data.set_axis(["t", "y"], axis=1)
    fitted = sm.tsa.AutoReg(spots.y, 2).fit()
    np.testing.assert_allclose(
        settled_fit(build_model(Request(fitted))).moments.residual, fitted.resid
    )
    assert pvalue(fitted) == pytest.approx(pvalue("y ~ lag(y) + lag(y, 2)", spots, time="t"))
