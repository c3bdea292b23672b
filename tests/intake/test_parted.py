"""A fit and its table have parted, or the fit is not what it seems."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import pvalue
from sklearn.linear_model import LinearRegression, Ridge

from misspec import InputError, spec_test

FORMULA = "y ~ age + np.log(income)"


def remarks(*model, **options):
    result = spec_test(*model, method="ocsvm", **options)
    return " ".join(result.notes + result.warnings)


def test_a_table_sorted_with_its_labels_still_lines_up(data):
    expected, fit = pvalue(FORMULA, data, cluster="school"), smf.ols(FORMULA, data).fit()
    data.sort_values("w", inplace=True)
    assert pvalue(fit, cluster="school") == pytest.approx(expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sort_values("w", inplace=True, ignore_index=True),
        lambda d: d.__setitem__("income", d.income[::-1].to_numpy()),
        lambda d: d.drop(index=range(9), inplace=True),
    ],
)
def test_a_changed_table_gives_way_to_the_fits_own_columns(change, data):
    expected = pvalue("y ~ age + logged", data.assign(logged=np.log(data.income)))
    fit = smf.ols(FORMULA, data).fit()
    change(data)
    assert pvalue(fit) == pytest.approx(expected)
    assert "has changed" in remarks(fit)
    with pytest.raises(InputError, match="no longer line up"):
        spec_test(fit, cluster="school")


def test_other_data_must_agree_with_the_fit(data):
    with pytest.raises(InputError, match="does not line up"):
        spec_test(smf.ols(FORMULA, data).fit(), data[::-1].reset_index(drop=True), cluster="school")


@pytest.mark.parametrize(("kind", "outcome"), [(sm.OLS, "y"), (sm.Logit, "voted")])
def test_arrays_that_were_sorted_in_place(kind, outcome, data):
    x = sm.add_constant(data[["age", "income"]].to_numpy())
    fit = kind(data[outcome].to_numpy(), x).fit(disp=0)
    x.sort(axis=0)
    with pytest.raises(InputError, match="changed"):
        spec_test(fit)


@pytest.mark.parametrize("holder", ["dict", "polars"])
def test_data_without_labels(holder, data):
    data = data.sort_values("w")
    held = {name: data[name].to_numpy() for name in data}
    if holder == "polars":
        held = pytest.importorskip("polars").from_pandas(data)
    expected = pvalue(FORMULA, data, cluster="school")
    for cluster in ("school", data.school):
        assert pvalue(FORMULA, held, cluster=cluster) == pytest.approx(expected)
        assert pvalue(smf.ols(FORMULA, held).fit(), cluster=cluster) == pytest.approx(expected)


def test_a_series_beside_arrays_goes_by_position(data):
    data = data.sort_values("w")
    x, y = data[["age", "income"]].to_numpy(), data.y.to_numpy()
    expected = pvalue("y ~ age + income", data, cluster="school", extra=["w"])
    for given in [(LinearRegression().fit(x, y), x, y), (sm.OLS(y, sm.add_constant(x)).fit(),)]:
        assert pvalue(*given, cluster=data.school, extra=data[["w"]]) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "outcome", "option"),
    [
        (smf.logit, "voted", "freq_weights"),
        (smf.logit, "voted", "exposure"),
        (smf.poisson, "visits", "var_weights"),
        (smf.ols, "y", "offset"),
        (smf.quantreg, "y", "offset"),
    ],
)
def test_an_option_that_the_class_ignores(kind, outcome, option, data):
    fit = kind(f"{outcome} ~ age", data, **{option: data.school + 1}).fit(disp=0)
    assert pvalue(fit) == pytest.approx(pvalue(kind(f"{outcome} ~ age", data).fit(disp=0)))
    assert f"ignores `{option}`" in remarks(fit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "fit",
    [
        lambda d: smf.quantreg("y ~ age", d).fit(0.9, max_iter=1),
        lambda d: smf.logit("voted ~ age", d).fit(method="nm", xtol=1, ftol=9, disp=0),
        lambda d: smf.glm("visits ~ age + w", d, family=sm.families.Poisson()).fit_regularized(
            alpha=0.5, refit=True
        ),
        lambda d: smf.negativebinomial("visits ~ age + w", d, loglike_method="nb1").fit(disp=0),
    ],
)
def test_a_theta_that_does_not_solve_the_equations_is_estimated_again(fit, data):
    assert "estimated again" in remarks(fit(data))


def test_a_refitted_lasso_counts_as_penalised(data):
    fit = smf.ols("y ~ age + w", data).fit_regularized(alpha=0.5, refit=True)
    with pytest.raises(InputError, match="cannot hold its size"):
        spec_test(fit, method="icm")


def test_removed_data(data):
    fit = smf.ols(FORMULA, data).fit()
    fit.remove_data()
    with pytest.raises(InputError, match="removed"):
        spec_test(fit)


def test_features_that_no_longer_match_their_estimator(data):
    x = data[["age", "income"]]
    ridge = Ridge().fit(x, data.y)
    assert spec_test(ridge, x, data.y, n_boot=19).nobs == len(data)
    with pytest.raises(InputError, match="line up"):
        spec_test(ridge, x.sort_values("income"), data.y)
    assert "sample_weight" in remarks(LinearRegression().fit(x, data.y, data.w**3), x, data.y)
