import numpy as np
import pytest
import statsmodels.api as sm
from helpers import bent, pvalue
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, TweedieRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler, TargetEncoder
from statsmodels.gam.api import BSplines, GLMGam

from misspec import spec_test
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.structure.stage import settled_fit

pytestmark = pytest.mark.filterwarnings("ignore")


def gam(data, df=12, alpha=0.1, outcome="y", **options):
    smooth = BSplines(data[["x3"]], df=[df], degree=[3])
    return GLMGam.from_formula(
        f"{outcome} ~ x1 + x2", data, smoother=smooth, alpha=[alpha], **options
    ).fit()


def waves():
    return bent(lambda d: np.sin(3 * d.x3.clip(-2, 2)))


@pytest.mark.parametrize(
    "options", [{}, {"outcome": "I(1 * (y > 0))", "family": sm.families.Binomial()}]
)
def test_a_gams_residuals_are_its_own(options):
    fitted = gam(waves(), **options)
    fit = settled_fit(build_model(Request(fitted)))
    np.testing.assert_allclose(fit.moments.residual, fitted.resid_response, atol=1e-6)
    assert [variable.name for variable in fit.sample.covariates.variables] == ["x1", "x2", "x3"]


def test_a_smooth_is_too_stiff_by_its_basis_or_its_penalty():
    assert not spec_test(gam(waves())).warnings
    assert spec_test(gam(waves(), df=4)).findings[0].label == "a smooth in `x3` that is too stiff"
    flattened = spec_test(gam(waves(), alpha=1e5))
    assert "penalty makes the smooths too stiff" in flattened.notes[0]
    assert flattened.pvalue == 0.001 and flattened.gap.low > 0


def test_pygam():
    pygam = pytest.importorskip("pygam")
    data = bent(lambda d: np.sin(2 * d.x3) + 0.8 * d.x1 * d.x2)
    x, terms = data[["x1", "x2", "x3", "x4"]], pygam.l(0) + pygam.l(1) + pygam.s(2)
    for fitted, y in (
        (pygam.LinearGAM(terms), data.y),
        (pygam.LogisticGAM(terms), 1 * (data.y > 0)),
    ):
        result = spec_test(fitted.fit(x.to_numpy(), y), x, y, n_boot=199)
        assert (result.covariates, result.findings[0].variables) == (
            ["x1", "x2", "x3"],
            ["x1", "x2"],
        )


def test_a_pipeline_equals_its_formula_in_the_input_columns():
    data = bent(lambda d: 0.5 * d.x3 * (d.g == "a"))
    steps = make_column_transformer(
        (PolynomialFeatures(2, include_bias=False), ["x1"]),
        (StandardScaler(), ["x2", "x3"]),
        (OneHotEncoder(), ["g"]),
    )
    x = data.drop(columns="y")
    for last in (LinearRegression(), GridSearchCV(Ridge(), {"alpha": [1e-6, 1e-5]})):
        fitted = make_pipeline(steps, last).fit(x, data.y)
        assert pvalue(fitted, x, data.y) == pytest.approx(
            pvalue("y ~ x1 + I(x1**2) + x2 + x3 + g", data), rel=1e-3
        )
    assert spec_test(fitted, x, data.y).findings[0].variables == ["x3", "g"]


def test_a_pipeline_that_fills_gaps_keeps_its_rows():
    data = bent(lambda d: 0)
    x, y = data[["x1", "x2"]].mask(data[["x3", "x4"]].to_numpy() > 1.5), data.y > 0
    result = spec_test(
        make_pipeline(SimpleImputer(), LogisticRegression()).fit(x, y), x, y, n_boot=19
    )
    assert (result.nobs, result.covariates[1]) == (600, "x1 is missing")


def test_a_transformer_that_saw_the_outcome_warns():
    data = bent(lambda d: 0)
    steps = make_column_transformer((TargetEncoder(), ["g"]), ("passthrough", ["x1", "x2"]))
    fitted = make_pipeline(steps, Ridge()).fit(data, data.y)
    assert "TargetEncoder has seen" in spec_test(fitted, data, data.y, n_boot=19).warnings[0]


def test_tweedie(data):
    x = data[["age", "w"]]
    expected = pvalue("visits ~ age + w", data, family="tweedie")
    fitted = sm.GLM(data.visits, sm.add_constant(x), sm.families.Tweedie(var_power=1.5)).fit(
        tol=1e-12
    )
    assert pvalue(fitted) == pytest.approx(expected, rel=1e-4)
    assert pvalue(TweedieRegressor(power=1.5).fit(x, data.visits), x, data.visits) == pytest.approx(
        expected
    )
