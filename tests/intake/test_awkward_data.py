"""Cases that break other tools: each gets the right answer or a clear error."""

import numpy as np
import pandas as pd
import pytest
from helpers import pvalue, survey

from misspec import InputError, MisspecWarning, spec_test
from misspec.methods.table import METHODS

FORMULA = "y ~ age + income + region"


def test_missing_values_drop_the_same_rows_everywhere(data):
    holed = data.astype({"school": "Int64"})
    for row, column in enumerate(["y", "age", "region", "w", "school"]):
        holed.loc[row, column] = None
    holed.loc[5, "w"], holed.loc[6, "cost"] = 0, np.nan
    result = spec_test(FORMULA, holed, method="ocsvm", weights="w", cluster="school")
    assert (result.nobs, result.n_dropped) == (len(data) - 6, 6)
    assert result.pvalue == pytest.approx(pvalue(FORMULA, data[6:], weights="w", cluster="school"))
    assert "6 dropped" in str(result)


@pytest.mark.parametrize("labels", [lambda i: i[::-1], lambda i: i % 3, lambda i: i.astype(str)])
def test_the_index_changes_nothing(labels, data):
    expected = pvalue(FORMULA, data, weights="w")
    data.index = labels(np.arange(len(data)))
    assert pvalue(FORMULA, data, weights=data.w) == expected


def test_a_series_of_weights_is_matched_by_label(data):
    assert pvalue(FORMULA, data, weights=data.w[::-1]) == pvalue(FORMULA, data, weights="w")


@pytest.mark.parametrize("method", METHODS)
def test_constant_columns_collinear_dummies_and_unused_levels_change_nothing(method, data):
    expected = spec_test(FORMULA, data, method=method).statistic
    data = data.assign(one=0.1, north=data.region == "north")
    data["region"] = pd.Categorical(data.region, ["west", "north", "south", "east"])
    result = spec_test(f"{FORMULA} + one + north", data, method=method)
    assert result.statistic == pytest.approx(expected, rel=1e-4)
    assert "2 of the model's columns" in result.notes[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [("y", "gaussian"), ("voted", "logit")])
def test_a_level_with_one_row(method, model, data):
    data.loc[0, "region"] = "island"
    for seed in range(3):
        assert (
            0.001
            < pvalue(
                f"{model[0]} ~ age + income + region",
                data,
                family=model[1],
                method=method,
                rng=seed,
            )
            <= 1
        )


@pytest.mark.parametrize("method", METHODS)
def test_only_categorical_covariates(method):
    rng = np.random.default_rng(0)
    a, b = rng.random((2, 1000)) < 0.13
    data = pd.DataFrame(
        {"a": a, "b": np.where(b, "u", "v"), "y": 6 * a * b + rng.normal(size=1000)}
    )
    assert pvalue("y ~ a + b", data, method=method) < 0.05
    with pytest.raises(InputError, match="saturated"):
        spec_test("y ~ a * b", data, method=method)


def test_formulas_condition_on_the_underlying_variables(data):
    def hinge(values):
        return np.maximum(values - 40, 0)

    data = data.rename(columns={"income": "net income"})
    result = spec_test(
        "y ~ bs(age, df=4) + hinge(age) + np.log(`net income`):C(region) + I(Q('w')**2)", data
    )
    assert sorted(result.covariates) == ["age", "net income", "region", "w"]
    dotted = spec_test(
        "np.log(cost) ~ .", data[["cost", "age", "w", "school"]], weights="w", cluster="school"
    )
    assert dotted.covariates == ["age"]


@pytest.mark.parametrize("spelling", [("no", "yes"), ("N", "Y"), (False, True), ("stay", "vote")])
def test_two_valued_outcomes(spelling, data):
    expected = spec_test("voted ~ age", data, family="cloglog", method="ocsvm").theta
    data["voted"] = np.array(spelling)[data.voted]
    assert spec_test("voted ~ age", data, family="cloglog", method="ocsvm").theta == expected


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ I(age.years) + `1` + region"])
def test_dotted_and_numeric_names(formula, data):
    frame = data[["y", "age", "w", "region"]].rename(columns={"age": "age.years", "w": 1})
    assert pvalue(formula, frame) == pytest.approx(pvalue("y ~ age + w + region", data))


def test_a_column_name_is_never_evaluated(data, tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = data[["y", "age", "region"]].rename(columns={"age": name})
    assert pvalue("y ~ .", frame) == pvalue("y ~ age + region", data)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ agee", None, {}, "Did you mean 'age'"),
        ("y ~ np.log(incme)", None, {}, "Did you mean 'income'"),
        ("y ~ age", None, {"cluster": "shool"}, "Did you mean 'school'"),
        ("y ~ age", None, {"method": "ocsmv"}, "Did you mean 'ocsvm'"),
        ("y ~ age", None, {"family": "logistic"}, "'logit'"),
        ("y ~ age", None, {"nu": 2}, "nu"),
        ("y ~ age", None, {"method": "gp", "inference": "analytic"}, "bootstrap"),
        ("y ~ age +", None, {}, "Cannot parse"),
        ("age + w", None, {}, "needs one outcome"),
        ("y ~ 1", None, {}, "saturated"),
        ("y ~ y + age", None, {}, "also be a covariate"),
        ("region ~ age", None, {}, "3 values"),
        ("y ~ age", None, {"family": "poisson"}, "non-negative"),
        ("y ~ age", None, {"family": "logit"}, "between 0 and 1"),
        ("visits ~ age", None, {"family": "quantile", "quantile": 0.2}, "continuous outcome"),
        ("y ~ age + w | age", None, {}, "not identified"),
        ("y ~ np.log(age - 30)", None, {}, "undefined in data row"),
        (
            "y ~ age",
            lambda d: d.assign(age=d.age.mask(d.index == 4, np.inf)),
            {},
            "infinite.*row 5",
        ),
        (
            "y ~ age",
            lambda d: d.assign(age=d.age.astype(object).mask(d.index == 4, "old")),
            {},
            "'old' in data row 5",
        ),
        ("y ~ age", lambda d: d.assign(age=np.nan), {}, "Every value of 'age'"),
        ("y ~ age", lambda d: d.assign(w=-d.w), {"weights": "w"}, "negative"),
        ("y ~ age", lambda d: d.assign(y=3 - 2 * d.age), {}, "perfect fit"),
        ("y ~ age", lambda d: d.assign(y=1.5), {}, "perfect fit"),
        ("voted ~ age", lambda d: d.assign(voted=d.age > 40), {"family": "logit"}, "Separation"),
        ("voted ~ age", lambda d: d.assign(voted=d.age > 40), {"family": "probit"}, "Separation"),
        (
            "voted ~ age + region",
            lambda d: d.assign(voted=d.voted * (d.region != "south")),
            {"family": "logit"},
            "Separation.*south",
        ),
        ("y ~ age", lambda d: d[:8], {}, "Too few rows"),
        ("y ~ age", lambda d: d[:0], {}, "Too few rows"),
        ("y ~ C(age) + income + w", lambda d: d[:25], {}, "parameters for 25 rows"),
        ("y ~ age", None, {"cluster": "region"}, "Too few clusters"),
        ("y ~ age", None, {"cluster": ["school", "region", "w"]}, "one column or two"),
        ("y ~ age", None, {"weights": [1, 2]}, "2 values"),
    ],
)
def test_a_clear_error(formula, change, options, message, data):
    with pytest.raises(InputError, match=message):
        spec_test(formula, change(data) if change else data, **options)


@pytest.mark.parametrize("method", ["gp", "kcm", "icm"])
def test_quadratic_tests_refuse_many_rows_and_name_one_that_scales(method):
    with pytest.raises(InputError, match=r"20,000.*adaptive"):
        spec_test("y ~ age", survey(20_001), method=method)


def test_a_factor_with_thousands_of_levels():
    data = survey(6000).assign(id=lambda d: d.index // 2)
    with pytest.raises(InputError, match=r"'id' has 3,000 levels.*absorb='id'"):
        spec_test("y ~ age + C(id)", data)
    assert (
        spec_test("y ~ age + income", data.astype({"id": "category"}), extra="id", n_boot=19).nobs
        == 6000
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ age", {"method": "kcm"}, "KCM"),
        ("y ~ age", {"method": "gp", "multiplier": "rademacher"}, "too often"),
        ("y ~ age", {"method": "ocsvm", "variance": "paper"}, "too large"),
        ("y ~ age + C(school)", {"method": "ocsvm"}, "41 parameters"),
        ("y ~ age + C(school)", {"method": "gp"}, "far too often if they are few"),
        ("y ~ I(income**4)", {"method": "ocsvm"}, "high leverage"),
        ("y ~ age", {"method": "gp", "weights": 1.03 ** np.arange(240)}, "most of the weight"),
        ("y ~ age + C(school)", {"weights": 1.03 ** np.arange(240)}, "worth 6. under"),
        ("y ~ age", {"cluster": np.arange(240) % 12, "method": "ocsvm"}, "12 clusters"),
        ("y ~ age", {"cluster": np.arange(240).clip(150), "method": "gp"}, "most of the rows"),
    ],
)
def test_a_doubtful_size_warns(formula, options, message, data):
    with pytest.warns(MisspecWarning, match=message):
        spec_test(formula, data, **options)


@pytest.mark.parametrize("method", ["ocsvm", "nusvm"])
def test_an_svm_test_counts_events_rather_than_rows(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 5))).add_prefix("x")
    order = rng.permutation(len(data))
    with pytest.warns(MisspecWarning, match="6 parameters for 30 events"):
        spec_test("y ~ .", data.assign(y=1.0 * (order < 30)), family="logit", method=method)
    balanced = spec_test("y ~ .", data.assign(y=1.0 * (order < 150)), family="logit", method=method)
    assert not balanced.warnings


def test_the_gp_test_warns_of_few_rows_for_few_covariates():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 11))).add_prefix("x")
    with pytest.warns(MisspecWarning, match="11 parameters for 30 rows"):
        spec_test("x0 ~ .", data, method="gp")
