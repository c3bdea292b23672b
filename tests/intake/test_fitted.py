"""Fitted statsmodels and scikit-learn models give what the same formula gives."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import pvalue
from sklearn import linear_model as lm
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from statsmodels.sandbox.regression.gmm import IV2SLS

from misspec import InputError, spec_test

RHS = "age + np.log(income) + C(region)"
families = sm.families
PAIRS = {
    "ols": (lambda d: smf.ols(f"y ~ {RHS}", d).fit(cov_type="HC3"), "y", {}),
    "wls": (lambda d: smf.wls(f"y ~ {RHS}", d, weights=d.w).fit(), "y", {"weights": "w"}),
    "clustered": (
        lambda d: smf.ols(f"y ~ {RHS}", d).fit(cov_type="cluster", cov_kwds={"groups": d.school}),
        "y",
        {"cluster": "school"},
    ),
    "logit": (lambda d: smf.logit(f"voted ~ {RHS}", d).fit(disp=0), "voted", {"family": "logit"}),
    "probit": (
        lambda d: smf.probit(f"voted ~ {RHS}", d).fit(disp=0),
        "voted",
        {"family": "probit"},
    ),
    "cloglog": (
        lambda d: smf.glm(
            f"voted ~ {RHS}", d, family=families.Binomial(families.links.CLogLog())
        ).fit(tol=1e-12),
        "voted",
        {"family": "cloglog"},
    ),
    "poisson": (
        lambda d: smf.poisson(f"visits ~ {RHS}", d, exposure=d.w).fit(disp=0),
        "visits",
        {"family": "poisson", "exposure": "w"},
    ),
    "offset": (
        lambda d: smf.glm(f"visits ~ {RHS}", d, family=families.Poisson(), offset=d.w).fit(),
        "visits",
        {"family": "poisson", "offset": "w"},
    ),
    "gamma": (
        lambda d: smf.glm(
            f"cost ~ {RHS}", d, family=families.Gamma(families.links.Log()), var_weights=d.w
        ).fit(tol=1e-12),
        "cost",
        {"family": "gamma", "weights": "w"},
    ),
    "counts": (
        lambda d: smf.glm(f"visits + I(school + 1) ~ {RHS}", d, family=families.Binomial()).fit(),
        "visits + I(school + 1)",
        {"family": "binomial"},
    ),
}


@pytest.mark.parametrize("case", PAIRS)
@pytest.mark.parametrize("method", ["ocsvm", "adaptive"])
def test_a_statsmodels_result_equals_its_formula(case, method, data):
    fit, outcome, options = PAIRS[case]
    fitted = fit(data)
    theirs, ours = (
        spec_test(fitted, method=method),
        spec_test(f"{outcome} ~ {RHS}", data, method=method, **options),
    )
    assert theirs.statistic == pytest.approx(ours.statistic, rel=1e-3, abs=1e-3)
    assert sorted(ours.theta.values()) == pytest.approx(sorted(fitted.params), rel=1e-4, abs=1e-7)
    assert {"age", "income", "region"} <= set(theirs.covariates)


def test_negative_binomial_and_quantile_fits(data):
    negbin = smf.negativebinomial(f"visits ~ {RHS}", data).fit(disp=0, maxiter=200)
    assert pvalue(negbin) == pytest.approx(
        pvalue(f"visits ~ {RHS}", data, family="negbin"), abs=0.03
    )
    quantile = smf.quantreg(f"y ~ {RHS}", data).fit(0.3, max_iter=5000)
    ours = spec_test(f"y ~ {RHS}", data, family="quantile", quantile=0.3, method="ocsvm")
    assert sorted(ours.theta.values()) == pytest.approx(sorted(quantile.params), abs=2e-3)
    assert pvalue(quantile) == pytest.approx(ours.pvalue, abs=0.1)


def test_instrumental_variables_equal_2sls(data):
    data["price"] = data.w + 0.1 * data.y
    fitted = IV2SLS(
        data.y, sm.add_constant(data[["price", "age"]]), sm.add_constant(data[["w", "age"]])
    ).fit()
    ours = spec_test("y ~ price + age | w + age", data, method="ocsvm")
    assert list(ours.theta.values()) == pytest.approx(list(fitted.params))
    assert ours.covariates == ["w", "age"]
    assert pvalue(fitted) == pytest.approx(ours.pvalue)


def test_a_fit_from_arrays(data):
    fitted = sm.OLS(data.y.to_numpy(), sm.add_constant(data[["age", "income"]].to_numpy())).fit()
    assert pvalue(fitted) == pytest.approx(pvalue("y ~ age + income", data))
    assert pvalue(fitted, cluster=data.school.to_numpy()) == pytest.approx(
        pvalue("y ~ age + income", data, cluster="school")
    )


def test_frequency_weights_equal_repeated_rows(data):
    counts = data.school % 3 + 1
    fitted = smf.glm("voted ~ age", data, family=families.Binomial(), freq_weights=counts).fit()
    repeated = data.loc[data.index.repeat(counts)]
    assert pvalue(fitted) == pytest.approx(
        pvalue("voted ~ age", repeated, family="logit"), rel=1e-5
    )


@pytest.mark.parametrize("index", ["plain", "shuffled", "duplicated", "text"])
def test_a_fit_that_dropped_rows_lines_up_with_its_data(index, data):
    data.loc[[3, 50], "income"] = np.nan
    expected = pvalue(f"y ~ {RHS}", data, cluster="school", extra=["w"])
    rows = np.random.default_rng(0).permutation(len(data))
    data.index = {
        "plain": data.index,
        "shuffled": rows,
        "duplicated": rows % 7,
        "text": rows.astype(str),
    }[index]
    fitted = smf.ols(f"y ~ {RHS}", data).fit()
    for cluster in ("school", data.school, data.school.to_numpy()):
        result = spec_test(fitted, method="ocsvm", cluster=cluster, extra=["w"])
        assert (result.pvalue, result.n_dropped) == (pytest.approx(expected), 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fit", "named"),
    [
        (lambda d: smf.rlm("y ~ age", d).fit(), "RLM"),
        (lambda d: smf.logit("voted ~ age", d).fit(maxiter=1, disp=0), "did not converge"),
        (lambda d: smf.glm("y ~ age + w", d).fit_constrained("w = 1"), "constraints"),
        (lambda d: smf.ols("y ~ age", d), "not fitted"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(fit, named, data):
    with pytest.raises(InputError, match=named):
        spec_test(fit(data))


@pytest.mark.parametrize(
    ("estimator", "outcome", "family"),
    [
        (lm.LinearRegression(), "y", "gaussian"),
        (lm.Lasso(0.5), "y", "gaussian"),
        (lm.Ridge(1000), "y", "gaussian"),
        (lm.LogisticRegression(C=0.01), "voted", "logit"),
        (lm.PoissonRegressor(), "visits", "poisson"),
    ],
)
def test_a_scikit_learn_estimator_equals_its_formula(estimator, outcome, family, data):
    x = data[["age", "w"]]
    estimator.fit(x, data[outcome])
    options = {"standardize": False, "method": "ocsvm"}
    expected = pvalue(f"{outcome} ~ age + w", data, family=family, **options)
    assert pvalue(estimator, x, data[outcome], **options) == pytest.approx(expected, rel=1e-6)
    assert pvalue(estimator, x.to_numpy(), data[outcome].to_numpy(), **options) == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(
    ("estimator", "outcome", "named"),
    [
        (RandomForestRegressor(2), "y", "RandomForestRegressor"),
        (make_pipeline(lm.HuberRegressor()), "y", "HuberRegressor"),
        (lm.LogisticRegression(class_weight="balanced"), "voted", "class_weight"),
    ],
)
def test_unsupported_estimators_are_refused_by_name(estimator, outcome, named, data):
    x = data[["age", "w"]]
    with pytest.raises(InputError, match=named):
        spec_test(estimator.fit(x, data[outcome]), x, data[outcome])


def test_the_lasso_is_scikit_learns_on_standardised_columns(data):
    x = data[["age", "income", "w"]]
    reference = lm.Lasso(0.1, tol=1e-10).fit(x / x.std(ddof=0), data.y)
    theta = spec_test(
        "y ~ age + income + w", data, estimator="lasso", penalty=0.1, method="gp"
    ).theta
    assert list(theta.values()) == pytest.approx(
        [reference.intercept_, *reference.coef_ / x.std(ddof=0)], rel=1e-5
    )
    with pytest.raises(InputError, match="cannot hold its size"):
        spec_test("y ~ age", data, estimator="lasso", method="icm")
