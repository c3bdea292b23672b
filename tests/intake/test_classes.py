"""Which class a column of predictions is for, and what else a caller's habits must not change."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import panel, survey
from scipy.special import expit, softmax

from misspec import InputError, repair, spec_test

pytestmark = pytest.mark.filterwarnings("ignore")


def loans(slope):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    risk = expit(-2 + slope * x)
    status = np.where(rng.random(2000) < risk, "default", "paid")
    return pd.DataFrame({"x": x, "status": status, "risk": risk, "p_default": risk})


@pytest.mark.parametrize("slope", [0.05, 1])
def test_a_columns_name_settles_the_event_and_otherwise_the_error_names_the_labels(slope):
    data, options = loans(slope), {"family": "logit", "n_boot": 99}
    coded = spec_test("I(status == 'default') ~ x", data, predictions="risk", **options)
    named = spec_test("status ~ x", data, predictions="p_default", **options)
    assert named.statistic == pytest.approx(coded.statistic) and named.pvalue > 0.05
    with pytest.raises(InputError, match=r"of 'paid'.*I\(status == 'default'\)"):
        spec_test("status ~ x", data, predictions="risk", **options)


def test_a_correction_keeps_that_event():
    data = loans(1).assign(p_default=lambda d: expit(-3 + d.x))
    result = repair("status ~ x", data, predictions="p_default", family="logit", n_boot=99)
    assert result.formula.startswith("I(status == 'default') ~")
    assert result.predict(data).mean() == pytest.approx((data.status == "default").mean(), 0.02)


@pytest.mark.parametrize("told_by", ["names", "categories", "numbers"])
def test_a_class_need_not_occur(told_by):
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    chances = softmax(np.column_stack([0 * x, -9 + 0 * x, x, -x]), axis=1)
    drawn = (rng.random((500, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    kind = pd.Categorical.from_codes(drawn, ["z", "rare", "b", "a"])
    kind = {"names": np.asarray(kind), "categories": kind, "numbers": drawn}[told_by]
    if told_by == "names":
        chances = pd.DataFrame(chances, columns=["p_z", "p_rare", "p_b", "p_a"])
    data = pd.DataFrame({"x": x, "kind": kind})
    result = spec_test("kind ~ x", data, predictions=chances, family="multinomial", n_boot=99)
    assert 1 not in drawn and result.nobs == 500 and result.pvalue > 0.05


def test_a_callers_function_does_not_shadow_the_formulas_own_words(data):
    formula = "Surv(cost, voted) ~ factor(school % 2) + I(age) + strata(region)"
    options = {"family": "cox", "n_boot": 19}
    expected = spec_test(formula, data, **options).theta
    strata = factor = I = offset = np.sin  # noqa: E741, F841
    assert spec_test(formula, data, **options).theta == expected


def test_a_fit_is_repaired_in_its_own_environment():
    def fitted(data):
        knots, halved = [35, 50], lambda values: values / 2  # noqa: F841
        return smf.ols("y ~ bs(age, knots=knots) + halved(w)", data).fit()

    data = survey(400)
    result = repair(fitted(data.assign(y=data.y + 4 * (data.w - 1.2) ** 2)), n_boot=99)
    assert "knots=knots" in result.formula and result.steps and result.test.pvalue > 0.05


def test_a_status_of_1_and_2_is_named(data):
    lifelines = pytest.importorskip("lifelines")
    data = data[["cost", "age"]].assign(status=1 + data.voted)
    fits = [(smf.phreg("cost ~ age", data, status=data.status).fit(),)]
    for given in [*fits, (lifelines.CoxPHFitter().fit(data, "cost", "status"), data)]:
        with pytest.raises(InputError, match="coded 1 and 2"):
            spec_test(*given)


@pytest.mark.parametrize("method", ["convert", "zero"])
def test_glum_keeps_the_rows_that_lack_a_level(method, data):
    regressor = pytest.importorskip("glum").GeneralizedLinearRegressor
    x = data[["age"]].assign(region=data.region.mask(data.school < 10).astype("category"))
    fit = regressor(drop_first=True, cat_missing_method=method).fit(x, data.y)
    assert spec_test(fit, x, data.y, n_boot=19).nobs == len(data)
    with pytest.raises(InputError, match="The fit had 240 rows"):
        spec_test(fit, x.assign(age=x.age.mask(x.age > 60)), data.y)


def test_further_habits_of_packages(data):
    from sklearn.linear_model import LogisticRegression

    pf, glum, pygam = map(pytest.importorskip, ("pyfixest", "glum", "pygam"))
    x = data[["age", "w", "school"]]
    searched = glum.GeneralizedLinearRegressorCV(n_alphas=3, cv=2).fit(x, data.y)
    sparse = LogisticRegression().fit(x, data.voted).sparsify()
    varying = pygam.LinearGAM(pygam.te(0, 2, by=1, n_splines=4)).fit(x.to_numpy(), data.y)
    for fit, y in ((searched, data.y), (sparse, data.voted), (varying, data.y)):
        assert spec_test(fit, x, y, n_boot=19).covariates == list(x)
    firms = panel(40)
    fit = pf.feols("y ~ x + z | `my firm`", firms.rename(columns={"firm": "my firm"}))
    expected = spec_test("y ~ x + z", firms, absorb="firm", n_boot=19).statistic
    assert spec_test(fit, n_boot=19).statistic == pytest.approx(expected, abs=1e-3)
