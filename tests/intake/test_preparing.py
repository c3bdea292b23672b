"""`subset` and `derive`, against the same table prepared with pandas."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fitters import by_formula, by_function, table
from helpers import misspec, panel, survey, write_files

from misspec import InputError, power_analysis, repair, spec_test
from misspec.models.table import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore")


def assert_same(ours, theirs):
    assert (ours.nobs, ours.n_dropped, ours.pvalue) == (
        theirs.nobs,
        theirs.n_dropped,
        theirs.pvalue,
    )
    assert ours.theta == pytest.approx(theirs.theta)


@pytest.mark.parametrize("family", [*FAMILIES, "function"])
def test_every_family_gives_what_a_prepared_table_gives(family):
    data = table("gaussian" if family == "function" else family)
    way = by_function if family == "function" else by_formula
    stored = data.assign(twice=2 * data.z).drop(columns="z")
    given = way(data, family) | {"data": stored, "derive": {"z": "twice / 2"}, "subset": "v > -1"}
    assert_same(
        spec_test(**given, n_boot=19), spec_test(**way(data[data.v > -1], family), n_boot=19)
    )


def with_gaps():
    return survey().assign(
        w=lambda d: d.w.mask(d.index % 9 == 0), **{"my day": pd.date_range("2020", periods=240)}
    )


CONDITIONS = {
    "age >= 30 and region != 'east'": lambda d: (d.age >= 30) & (d.region != "east"),
    "age >= 30 & school < 30 | visits > 3": lambda d: (
        (d.age >= 30) & (d.school < 30) | (d.visits > 3)
    ),
    "30 < age <= 60": lambda d: (d.age > 30) & (d.age <= 60),
    "region in ['north', 'a & b', 'south']": lambda d: d.region != "east",
    "!(school in range(5)) && not age > 65": lambda d: (d.school >= 5) & (d.age <= 65),
    "school^2 > 50": lambda d: d.school > 7,
    "voted": lambda d: d.voted == 1,
    "w != 1": lambda d: d.w.notna() & (d.w != 1),
    "not w > 1.5": lambda d: d.w <= 1.5,
    "w > 1 or age > 40": lambda d: (d.w > 1) | (d.age > 40),
    "w.isna() or w > 1": lambda d: d.w.isna() | (d.w > 1),
    "`my day` >= '2020-03-01'": lambda d: d.index >= 60,
    "`my day`.dt.month != 2": lambda d: d["my day"].dt.month != 2,
}


@pytest.mark.parametrize("code", CONDITIONS)
def test_a_condition_keeps_its_rows_in_memory_and_in_batches(code, tmp_path):
    data = with_gaps()
    kept = data[CONDITIONS[code](data)]
    theirs = smf.ols("y ~ age", kept).fit().params.to_dict()
    in_batches = {"data": write_files(tmp_path / "t", data), "partitioned": True}
    for source in [{"data": data}, *[in_batches] * ("range" not in code)]:
        result = spec_test("y ~ age", **source, subset=code, n_boot=19)
        assert (result.nobs, result.n_dropped) == (len(kept), 0)
        assert result.theta == pytest.approx(theirs)
        assert any(code in note for note in result.notes)


def test_derived_columns_serve_every_role_in_batches(tmp_path):
    data = with_gaps()
    derive = {
        "k": "income / 1000",
        "rich": "k > 25",
        "heavy": "w > 1",
        "g": "school // 2",
        "y": "2 * y",
    }
    by_hand = data.assign(k=data.income / 1000, heavy=1.0 * (data.w > 1) + 0 * data.w, y=2 * data.y)
    theirs = smf.wls("y ~ I(1 * (k > 25)) + heavy", by_hand, weights=by_hand.k).fit()
    for source in (data, write_files(tmp_path / "t", data)):
        given = {
            "derive": derive,
            "weights": "k",
            "cluster": "g",
            "partitioned": source is not data or None,
        }
        result = spec_test("y ~ rich + heavy", source, **given, extra=["age"], n_boot=19)
        assert (result.nobs, result.n_dropped, result.n_clusters) == (theirs.nobs, 27, 20)
        np.testing.assert_allclose(list(result.theta.values()), theirs.params)


@pytest.mark.parametrize(
    "how", [{"model": "y ~ lag(x)"}, {"model": "y ~ b", "derive": {"b": "lag(x)"}}]
)
def test_lags_are_computed_before_the_subset(how):
    data = panel()
    result = spec_test(
        **how, data=data, time="year", cluster="firm", subset="year >= 2003", n_boot=19
    )
    earlier = data.assign(year=data.year + 1, b=data.x)[["firm", "year", "b"]]
    theirs = smf.ols("y ~ b", data[data.year >= 2003].merge(earlier)).fit()
    assert result.nobs == theirs.nobs
    np.testing.assert_allclose(list(result.theta.values()), theirs.params)


def test_a_summary_is_of_all_rows_and_is_refused_in_batches(tmp_path):
    data, given = (
        survey(),
        {"derive": {"c": "age - age.mean()"}, "subset": "age > 40", "n_boot": 19},
    )
    theirs = smf.ols("y ~ c", data.assign(c=data.age - data.age.mean()).query("age > 40")).fit()
    assert spec_test("y ~ c", data, **given).theta == pytest.approx(theirs.params.to_dict())
    with pytest.raises(InputError, match=r"mean\(\) in `derive`"):
        spec_test("y ~ c", write_files(tmp_path / "t", data), **given, partitioned=True)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"subset": "agee > 3"}, "`subset`.*'age'"),
        ({"subset": "age = 3"}, "`subset`.*=="),
        ({"subset": "age > 300"}, "`subset`: no row"),
        ({"subset": "age"}, "`subset`.*true or false"),
        ({"subset": "region != 1"}, "`subset`.*text with a number"),
        ({"subset": "lag(age) > 1"}, "`subset`.*needs `time`"),
        ({"derive": {"k": "incom / 2"}}, "`derive` 'k'.*'income'"),
        ({"derive": {"k": "age +"}}, "`derive` 'k'.*parse"),
        ({"derive": ["k"]}, "maps names to code"),
    ],
)
def test_a_mistake_names_its_key(given, words):
    with pytest.raises(InputError, match=words):
        spec_test("y ~ age", survey(), **given)


def test_a_fit_has_chosen_its_rows():
    with pytest.raises(InputError, match="go with a formula"):
        spec_test(smf.ols("y ~ age", survey()).fit(), subset="age > 30")


def test_repair_predict_and_power_see_the_derived_columns():
    data = survey(600).assign(y=lambda d: d.y + (d.age - 45) ** 2 / 100)
    given = {"derive": {"decade": "age / 10", "v": "y + 1"}, "subset": "school < 30", "n_boot": 39}
    result = repair("v ~ decade", data, **given)
    kept = data.assign(decade=data.age / 10, v=data.y + 1).query("school < 30")
    theirs = smf.ols(result.formula, kept).fit().predict(kept)
    assert result.steps
    np.testing.assert_allclose(result.predict(kept[["age"]]), theirs)
    found = power_analysis("v ~ decade", data, **given, departure="decade**2", replications=20)
    assert found.power > 0.5


def test_the_shell_takes_both(tmp_path):
    survey().to_csv(tmp_path / "d.csv", index=False)
    flags = "--derive", "k = income / 1000", "--derive", "is_old=age >= 50", "--subset", "k < 40"
    found = json.loads(
        misspec("test", tmp_path / "d.csv", "y ~ k + is_old", *flags, "--json").stdout
    )
    assert found["nobs"] == (survey().income < 40_000).sum()
    assert list(found["theta"]) == ["Intercept", "k", "is_old"]
