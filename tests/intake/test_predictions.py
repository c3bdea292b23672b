"""Fixed predictions: what is taken, what is refused, and what is said of them."""

import numpy as np
import pandas as pd
import pytest
from designs.predictions import DESIGNS, FORMULA, design
from helpers import model_and_fit
from matplotlib import pyplot
from scipy.special import logit
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor
from sklearn.model_selection import cross_val_predict
from statsmodels.stats.proportion import proportion_confint

from misspec import InputError, power_analysis, spec_test
from misspec.diagnosis.means import Means
from misspec.intake.rows import Roles
from misspec.methods.table import METHODS
from misspec.simulation.edge_designs import draw_edge_design

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = "y ~ age + score + region + plan"


def drawn(family="logit", n=600, error=lambda d, s: 0, base=-0.5, role="", **more):
    given = design(family, n, base, error, role)(np.random.default_rng(0))
    return given | {"model": SHORT, "n_boot": 99, **more}


@pytest.mark.parametrize(
    ("error", "kind", "variables"),
    [
        (lambda d, s: 0.5, "shift", []),
        (lambda d, s: -0.5 * s, "overconfidence", []),
        (lambda d, s: 0.7 * s, "underconfidence", []),
        (lambda d, s: 2 * (d.age > 55) * (d.plan == "plus"), "subgroup", ["age", "plan"]),
        (lambda d, s: 0.6 * d.score * (d.age - 45) / 14, "interaction", ["age", "score"]),
    ],
)
def test_the_first_finding_names_the_fault(error, kind, variables):
    first = spec_test(**drawn(n=2500, error=error)).findings[0]
    assert (first.kind, first.variables, first.pvalue, first.term) == (kind, variables, 0.01, None)


def test_a_subgroups_numbers_are_those_of_its_rule():
    given = drawn(n=4000, error=lambda d, s: 1.5 * (d.age > 55) * (d.region == "a"))
    result, data = spec_test(**given), given["data"].assign(p=given["predictions"])
    group = result.findings[0].subgroup
    inside = data.query(group.rule.replace("is a", "== 'a'"))
    assert abs(inside.age.min() - 56) <= 2
    assert [group.rows, group.predicted, group.observed] == pytest.approx(
        [len(inside), inside.p.mean(), inside.y.mean()]
    )
    plain = proportion_confint(inside.y.sum(), len(inside), method="wilson")
    assert group.predicted < group.low < plain[0] < plain[1] < group.high
    assert all(words in result.to_html() for words in ("Subgroups", "Reliability", "is a"))
    assert result.to_dict()["findings"][0]["subgroup"]["rows"] == group.rows


def test_a_means_interval_is_wilsons_and_widens_with_clusters():
    given = drawn(role="cluster")
    plain, clustered = (
        Means(model_and_fit(SHORT, given["data"], roles, family="logit")[1]).of(
            np.ones(600, bool), 0.025
        )
        for roles in (Roles(predictions=given["predictions"], cluster=c) for c in (None, "g"))
    )
    assert plain[2:] == pytest.approx(
        proportion_confint(given["data"].y.sum(), 600, method="wilson")
    )
    assert np.ptp(clustered[2:]) > 1.5 * np.ptp(plain[2:])


def test_the_reliability_band_holds_for_all_bins_together():
    from misspec.diagnosis.reliability import reliability_of

    def holds(seed, error):
        given = design("logit", 1000, -1, error)(np.random.default_rng(seed))
        fit = model_and_fit(
            "y ~ age", given["data"], Roles(predictions=given["predictions"]), family="logit"
        )[1]
        curve = reliability_of(fit).curves[0]
        return all(np.less(curve.low, curve.x) & np.less(curve.x, curve.high))

    assert sum(holds(seed, lambda d, s: 0) for seed in range(60)) >= 54
    assert not holds(0, lambda d, s: -0.9 * s)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name.startswith("null")][5:])
def test_every_kind_has_a_report_and_can_be_simulated(name):
    given = DESIGNS[name](np.random.default_rng(0)) | {"model": SHORT, "n_boot": 39}
    result = spec_test(**given, tolerance=0.9)
    assert (result.theta, result.gap.low) == ({}, 0)
    assert len(result.plot_reliability().axes) == len(result.reliability.curves)
    assert "cross_val_predict" in result.summary()
    pyplot.close("all")
    if name not in ("null_long", "null_classes"):
        found = power_analysis(**given, departure="2 * (age > 50)", method="ocsvm", replications=19)
        assert found.size < 0.3 < found.power


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["logit", "poisson", "gaussian", "quantile"])
def test_every_method_passes_the_truth_and_finds_a_large_shift(method, family):
    given = {"method": method, "model": "y ~ age + score"}
    assert spec_test(**drawn(family, **given)).pvalue > 0.01
    assert spec_test(**drawn(family, error=lambda d, s: 1, **given)).pvalue <= 0.01


def test_they_are_the_same_however_they_are_passed():
    given = drawn("multinomial")
    data, values = given["data"], given.pop("predictions")
    expected = spec_test(**given, predictions=values).statistic
    labelled = data.assign(y=data.y.map(dict(enumerate("abc"))))
    named = labelled.assign(p_c=values[:, 2], p_a=values[:, 0], p_b=values[:, 1])
    for table, predictions in (
        (labelled, values.tolist()),
        (named, ["p_c", "p_a", "p_b"]),
        (data, pd.DataFrame(values).iloc[::-1, ::-1]),
    ):
        found = spec_test(**given | {"data": table}, predictions=predictions)
        assert found.statistic == pytest.approx(expected)


def test_a_dot_leaves_them_out_and_a_missing_one_drops_its_row():
    given = drawn()
    data = given["data"][["y", "age"]].assign(risk=np.append(np.nan, given["predictions"][1:]))
    result = spec_test("y ~ .", data, predictions="risk", family="logit", n_boot=19)
    assert (result.covariates, result.n_dropped) == (["age"], 1)


def test_without_covariates_it_tests_calibration():
    result = spec_test(**drawn(n=2000, error=lambda d, s: -0.6 * s, model="y ~ 1"))
    assert (result.pvalue, result.findings[0].kind) == (0.01, "overconfidence")


@pytest.mark.parametrize(
    ("family", "spoil", "message"),
    [
        ("logit", lambda p: 100 * p, "percentages"),
        ("logit", logit, "logits"),
        ("logit", lambda p: 1.3 * p - 0.1, "between 0 and 1"),
        ("logit", lambda p: p > 0.5, "hard labels"),
        ("logit", lambda p: np.where(p > 0.5, "yes", "no"), "hard labels"),
        ("logit", lambda p: 1 - p, "other class"),
        ("logit", lambda p: p[1:], "599 values, but the data have 600"),
        ("logit", lambda p: np.where(p > 0.5, np.inf, p), "infinite"),
        ("logit", lambda p: "riks", "no column 'riks'"),
        ("poisson", np.log, "logarithms"),
        ("multinomial", lambda p: p[:, [1, 2, 0]], "in the order '1', '2', '0'"),
        ("multinomial", lambda p: p[:, 1:], "3 classes"),
        ("multinomial", lambda p: p.argmax(axis=1), "hard labels"),
        ("multinomial", lambda p: p / 2, "sum to 1"),
    ],
)
def test_bad_predictions_are_named(family, spoil, message):
    given = drawn(family)
    with pytest.raises(InputError, match=message):
        spec_test(**given | {"predictions": spoil(given["predictions"])})


@pytest.mark.parametrize(
    "more", [{"absorb": "g"}, {"estimator": "lasso"}, {"model": "y ~ age | score"}]
)
def test_options_of_a_fit_are_refused(more):
    with pytest.raises(InputError, match="`predictions` cannot go with"):
        spec_test(**drawn(**more))


@pytest.mark.parametrize("family", ["logit", "poisson", "multinomial"])
def test_a_certainty_is_harmless_if_right_and_a_finding_if_wrong(family):
    given = drawn(family)
    values, outcome = given["predictions"].copy(), given["data"].y
    values[np.flatnonzero(outcome == 0)[:3]] = [1, 0, 0] if family == "multinomial" else 0
    assert spec_test(**given | {"predictions": values}).pvalue > 0.05
    row = np.flatnonzero(outcome == 1)[0]
    values[row] = values[np.flatnonzero(outcome == 0)[0]]
    result = spec_test(**given | {"predictions": values})
    assert (result.pvalue, result.findings[0].kind) == (0.01, "certainty")
    assert f"data row {row + 1}." in result.to_html()
    assert np.isfinite(result.gap.high)


def test_an_exposure_that_is_counted_twice_is_noticed():
    given = drawn("poisson", base=1, role="exposure")
    assert not spec_test(**given).warnings
    twice = spec_test(**given | {"predictions": given["predictions"] * given["data"].w})
    assert "include the exposure already" in twice.withheld


def test_predictions_of_the_training_rows_warn_and_cross_validated_ones_do_not():
    data = drawn(n=1500)["data"]
    x, trees = pd.get_dummies(data.drop(columns="y")), HistGradientBoostingClassifier(max_iter=20)
    own = trees.fit(x, data.y).predict_proba(x)
    held_out = cross_val_predict(trees, x, data.y, method="predict_proba", cv=3)
    fitted, fresh = (
        " ".join(spec_test(FORMULA, data, predictions=p, family="logit", method="ocsvm").warnings)
        for p in (own, held_out)
    )
    assert ("look fitted" in fitted, "look fitted" in fresh) == (True, False)


@pytest.mark.parametrize(
    "model", [HistGradientBoostingClassifier(max_iter=5), RandomForestRegressor(5)]
)
def test_the_error_for_an_unreadable_estimator_holds_a_call_that_runs(model):
    data = drawn()["data"]
    names = {"X": data[["age", "score"]], "y": data.y.rename("left"), "spec_test": spec_test}
    names["model"] = model.fit(names["X"], names["y"])
    with pytest.raises(InputError, match=r'spec_test\("left ~ age \+ score"') as error:
        spec_test(model, names["X"], names["y"])
    assert eval(str(error.value).partition("new to it: ")[2], names).nobs == 600


def test_a_fitted_models_corner_comes_with_its_subgroup():
    given = drawn("gaussian", 2000, lambda d, s: 2 * (d.age > 55) * (d.tenure < 8) - s)
    first = spec_test("y ~ age + tenure + score", given["data"], n_boot=99).findings[0]
    assert first.subgroup.rule.startswith("`age` > 5")
    assert first.subgroup.low > first.subgroup.predicted


def test_wildly_skewed_errors_warn():
    given = DESIGNS["null_claim_costs"](np.random.default_rng(0))
    assert "very skewed" in spec_test(**given, n_boot=19).warnings[0]


@pytest.mark.parametrize("name", ["edge_amounts_wild", "edge_rates_wild"])
def test_a_sample_that_lacks_its_tail_is_not_narrowly_rejected(name):
    """Of these data sets, those whose errors fall furthest short are rejected most often."""
    drawn = [draw_edge_design(name, np.random.default_rng(seed), 160, 3) for seed in range(200)]
    drawn.sort(key=lambda given: np.mean(given["data"].y - given["predictions"]))
    for given in drawn[:5]:
        result = spec_test(**given, n_boot=19)
        assert "very skewed" in (result.withheld or result.warnings[0]) and not result.is_rejected
