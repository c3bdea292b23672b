"""Every design on which a careless default gives a wrong verdict."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs.defaults import DESIGNS, SURE
from designs.files import in_files
from scipy.stats import binom

from misspec import InputError, repair, spec_test

pytestmark = pytest.mark.filterwarnings("ignore")


def drawn(name, seed=0):
    return DESIGNS[name](np.random.default_rng(seed))


def assert_right(name, results):
    """A right model is rarely rejected. A wrong one rarely passes, unless the test is weak."""
    count, withheld = len(results), sum(result.pvalue is None for result in results)
    rejected = sum(result.is_rejected for result in results)
    if name.startswith("null"):
        assert rejected <= binom.isf(0.001, count, 0.07)
    else:
        assert count - rejected - withheld <= binom.isf(0.001, count, 0.3)
    assert name not in SURE or withheld <= binom.isf(0.001, count, 0.05)


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_verdict_that_is_given_is_right(name, count):
    assert_right(name, [spec_test(**drawn(name, s), n_boot=99, rng=s) for s in range(count)])


@pytest.mark.parametrize(
    "name",
    ["null_long_waves", "waves", "null_20_runs", "null_plain_copies", "null_coded_covariate"],
)
def test_batches_follow_the_same_rule(name):
    results = []
    for seed in range(5):
        with in_files(drawn(name, seed), 3, sampled=1) as given:
            results.append(spec_test(**given, n_boot=99, rng=seed))
    assert_right(name, results)
    assert name != "waves" or all("clusters by 'who'" in " ".join(r.notes) for r in results)


@pytest.mark.parametrize("way", ["column", "index", "fit", "csv"])
def test_an_id_that_is_found_gives_the_declared_result(way, tmp_path):
    given = drawn("waves")
    formula, data = given["model"], given["data"]
    data.to_csv(tmp_path / "a.csv", index=False)
    asked = {
        "column": (formula, data),
        "index": (formula, data.set_index(["who", "wave"])),
        "fit": (smf.ols(formula, data).fit(),),
        "csv": (formula, tmp_path / "a.csv"),
    }
    declared = spec_test(formula, data, cluster="who", n_boot=99)
    found = spec_test(*asked[way], n_boot=99)
    assert found.statistic == pytest.approx(declared.statistic, abs=1e-3)


def test_no_column_that_is_made_of_the_outcome_is_an_id():
    data = drawn("unused_columns")["data"].assign(y=lambda d: d.y.round(1))
    data = data.assign(level=np.exp(data.y), cents=(100 * np.exp(data.y / 3)).round())
    assert not spec_test("y ~ x1 + x2", data, n_boot=19).notes


def test_a_withheld_verdict_shows_everywhere_and_its_declaration_settles_it():
    given = drawn("near_outcome") | {"n_boot": 99}
    result = spec_test(**given, tolerance=0.1)
    assert (result.pvalue, result.gap, result.findings) == (None, None, [])
    assert "independent=True" in result.withheld and result.relevance == "unsettled"
    assert result.to_dict()["withheld"] == result.withheld
    assert all("verdict is withheld" in text for text in (result.summary(), result.to_html()))
    repaired = repair(given.pop("model"), **given)
    assert not repaired.steps and "withheld" in repaired.summary() and repaired.to_html()
    declared = repair("y ~ x1 + x2 + x3", **given, independent=True)
    assert declared.original.pvalue == 0.01 and "x1" in declared.steps[0].change


def test_a_rejection_under_both_readings_stands_with_the_larger_pvalue():
    given = drawn("coded_covariate") | {"n_boot": 99}
    kept = given["data"][given["data"].x1 != 999]
    result, without = spec_test(**given), spec_test(**given | {"data": kept})
    assert result.pvalue == without.pvalue == 0.01 and "larger one" in result.notes[-1]
    assert result.gap.low <= without.gap.low and result.gap.high >= without.gap.high


def test_with_weak_instruments_theta_is_liml():
    given = drawn("null_weak_instruments")
    data = given["data"].assign(one=1.0)
    theirs = (
        pytest.importorskip("linearmodels")
        .IVLIML(data.y, data[["one"]], data[["price"]], data.filter(like="x"))
        .fit()
        .params
    )
    assert [*spec_test(**given, n_boot=19).theta.values()] == pytest.approx(theirs.to_numpy())


def test_counts_give_the_result_of_the_rows_that_they_stand_for():
    given = drawn("counts") | {"n_boot": 99}
    rows = given["data"].loc[given["data"].index.repeat(given["data"].n)]
    long = spec_test(given["model"], rows, family=given["family"], n_boot=99)
    assert spec_test(**given).statistic == pytest.approx(long.statistic) and long.nobs == 2000
    with pytest.raises(InputError, match="whole"):
        spec_test(**given | {"counts": given["data"].n / 2})


@pytest.mark.parametrize("firm", [lambda k: k, lambda k: "f" + k.astype(str)])
def test_a_label_after_the_bar_is_refused_and_a_quantity_is_not(firm):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sibs": rng.poisson(2, 400), "firm": firm(pd.Series(range(400)) % 40)})
    data["x"] = data.sibs + rng.normal(size=400)
    data["y"] = data.x + rng.normal(size=400)
    with pytest.raises(InputError, match="absorb='firm'"):
        spec_test("y ~ x | firm", data)
    assert all(spec_test(f"y ~ x | {z}", data, n_boot=19).nobs for z in ("sibs", "C(firm)"))


@pytest.mark.parametrize("family", ["ordered_logit", "ordered_probit"])
@pytest.mark.parametrize("gap", [0.7, 2])
def test_an_ordered_models_bound_covers_a_large_gap(family, gap):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "z"])
    noise = (rng.logistic if family == "ordered_logit" else rng.normal)(size=3000)
    data["y"] = np.digitize(data.z + gap * (data.x**2 - 1) / 2**0.5 + noise, [-1, 0, 1])
    found = spec_test("y ~ x + z", data, family=family, n_boot=39).gap
    assert found.low < gap < found.high
