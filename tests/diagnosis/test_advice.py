"""What surrounds the p-value: named effects, simple causes, and repairs that could be published."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs.regressions import strained
from helpers import bent, misspec

from misspec import InputError, power_analysis, repair, spec_test
from misspec.diagnosis.terms.regressors import roundest

pytestmark = pytest.mark.filterwarnings("ignore")


def text_of(result):
    return " ".join(result.summary().split())


def confounded(size):
    data = bent(lambda d: size * d.x3**2, n=1500)
    data["d"] = 0.7 * data.x3**2 + data.x4
    return data.assign(y=data.y + 0.4 * data.d)


@pytest.mark.parametrize(
    ("size", "words"),
    [
        (0, "its sign and size survive"),
        (1, "but its size does not"),
        (-1.5, "sign does not survive"),
    ],
)
def test_the_result_leads_with_whether_a_named_effect_survives(size, words):
    data, formula = confounded(size), "y ~ d + x1 + x2 + x3"
    result = spec_test(formula, data, effects=["d"], n_boot=99)
    (effect,) = result.effects
    assert effect.before == pytest.approx(smf.ols(formula, data).fit().params["d"])
    assert effect.low < 0.4 < effect.high < effect.low + 0.2
    assert result.is_rejected == bool(size)
    assert result.summary().splitlines()[2].startswith("The effect of `d` is")
    assert words in text_of(result) and words in result.to_html()
    assert repair(formula, data, effects=["d"], n_boot=99).account.named == result.effects


def test_the_shell_gives_the_named_effect_too(tmp_path):
    confounded(1).to_csv(tmp_path / "d.csv", index=False)
    run = misspec("test", tmp_path / "d.csv", "y ~ d + x1 + x3", "--effects", "d", "--json")
    assert json.loads(run.stdout)["effects"][0]["after"] == pytest.approx(0.4, abs=0.08)


def test_an_effect_that_the_model_lacks_is_named():
    with pytest.raises(InputError, match="no effect of 'dd'"):
        spec_test("y ~ d + x1", confounded(0), effects=["dd"], n_boot=19)


def test_a_right_models_interval_is_near_the_robust_one():
    ratios = []
    for seed in range(7):
        given, _ = strained(np.random.default_rng(seed), "weights clusters top_code", "right")
        data = given["data"]
        fit = smf.wls(given["model"], data, weights=data.w)
        theirs = fit.fit(cov_type="cluster", cov_kwds={"groups": data.g}).conf_int().loc["d"]
        (effect,) = spec_test(**given, effects=["d"], n_boot=19).effects
        ratios.append((effect.high - effect.low) / np.ptp(theirs))
    assert 0.95 < np.median(ratios) < 1.3


def predicted(error):
    data = bent(lambda d: 0, n=3000).assign(day=np.arange(3000))
    means = data.x1 + 0.6 * data.x2
    data = data.assign(y=data.y + error(data), rare=np.arange(3000) % 500 == 0)
    return spec_test("y ~ x1 + x2 + g + rare + day", data, predictions=means, time="day", n_boot=99)


def test_a_shift_is_one_finding():
    assert [finding.kind for finding in predicted(lambda d: 0.4).findings] == ["shift"]


@pytest.mark.parametrize("seed", range(3))
def test_an_error_in_a_tenth_of_the_rows_is_no_shift(seed):
    rng, is_few = np.random.default_rng(seed), np.arange(6000) % 10 == 0
    data = pd.DataFrame({"x": rng.normal(size=6000), "few": np.where(is_few, "yes", "no")})
    risk = 1 / (1 + np.exp(-data.x))
    data["y"] = 1 * (rng.random(6000) < risk * np.where(is_few, 0.2, 1))
    found = spec_test("y ~ x + few", data, family="logit", predictions=risk, n_boot=99).findings
    assert "few" in found[0].variables and "shift" not in [finding.kind for finding in found]


def test_a_drift_goes_first():
    found = predicted(lambda d: 0.8 * d.day / 3000).findings
    assert {finding.kind for finding in found} == {"shift", "time"}


@pytest.mark.parametrize("shift", [0, 0.4])
def test_a_subgroup_is_named_for_what_it_adds_to_a_shift(shift):
    found = predicted(lambda d: shift + 0.7 * (d.g == "b")).findings
    assert [f.subgroup.rule for f in found] == ["all rows"] * bool(shift) + ["`g` is b"]


@pytest.mark.parametrize("formula", ["y ~ 0 + x1 + x2", "y ~ x1 + x2 - 1"])
def test_a_model_without_an_intercept_gains_one(formula):
    result = repair(formula, bent(lambda d: 2).assign(x1=lambda d: d.x1 + 1), n_boot=39)
    assert [step.change for step in result.steps] == ["Add an intercept"]
    assert result.effects.after["x1"] == pytest.approx(1, abs=0.1)


def test_a_curve_is_not_cut_and_a_clear_step_is_at_a_round_value():
    data = bent(lambda d: 0, n=1500).assign(age=lambda d: 45 + 12 * d.x3)
    curved, stepped = (
        repair("y ~ x1 + x2 + age", data.assign(y=data.y + more), n_boot=39).formula
        for more in (np.tanh((data.age - 40) / 7), 1.5 * (data.age > 40))
    )
    assert "age" in curved.removeprefix("y ~ x1 + x2 + age") and ">" not in curved
    assert "I(1 * (age > 40))" in stepped


@pytest.mark.parametrize(
    ("low", "high", "value"), [(28, 29, 28), (27.3, 31.2, 30), (0.0131, 0.0162, 0.015), (-3, 8, 0)]
)
def test_the_roundest_number(low, high, value):
    assert roundest(low, high) == value


def test_one_wild_patient_is_no_gain():
    data = bent(lambda d: 0, n=600).assign(died=1, lab=lambda d: np.exp(0.7 * d.x3))
    data["t"] = np.random.default_rng(1).exponential(np.exp(-0.5 * data.x1 - 0.5 * data.x3))
    data.loc[data.t.rank() == 400, "lab"] = 25
    steps = repair("Surv(t, died) ~ x1 + lab", data, family="cox", n_boot=99).steps
    assert steps and max(step.gain for step in steps) < 0.06


def test_gross_overdispersion_is_decisive_and_the_repair_offers_the_wider_family():
    rng = np.random.default_rng(0)
    data = bent(lambda d: 0, n=400).assign(site=np.arange(400) // 8)
    data["y"] = rng.poisson(np.exp(1.5 + 0.3 * data.x1) * rng.gamma(0.4, 2.5, 400))
    result = repair("y ~ x1", data, family="poisson", cluster="site", n_boot=39)
    assert result.original.checks["dispersion"].pvalue < 0.001
    assert "negbin" in result.summary()


def test_repair_and_power_take_a_path(tmp_path):
    data = bent(lambda d: 0.5 * d.x1**2, n=200)
    data.to_parquet(path := tmp_path / "rows.parquet")
    assert repair("y ~ x1", path, n_boot=39).formula == "y ~ x1 + I(x1**2)"
    ways = (
        power_analysis("y ~ x1", d, n_boot=19, replications=20).to_dict() for d in (str(path), data)
    )
    assert next(ways)["size"] == next(ways)["size"]


def test_predict_labels_its_classes():
    data = bent(lambda d: 0).set_axis(np.arange(600) + 7)
    data["y"] = pd.cut(data.y, [-99, -1, 1, 99], labels=["low", "middle", "high"])
    shares = repair("y ~ x1 + x2", data, family="ordered_logit", n_boot=19).predict(data)
    assert list(shares) == ["low", "middle", "high"] and shares.index.equals(data.index)
    np.testing.assert_allclose(shares.mean(), data.y.value_counts(True, sort=False), atol=0.02)


def test_a_factors_effect_names_its_base_and_its_scale():
    data = bent(lambda d: 0).assign(arm=lambda d: np.where(d.x3 > 0, "drug", "control"), died=1)
    data["t"] = np.exp(data.x4)
    result = spec_test("Surv(t, died) ~ arm + x1", data, family="cox", effects=["arm"], n_boot=19)
    assert "The effect of `arm`, against control, on the log hazard is" in text_of(result)


def test_a_cause_of_death_is_no_cluster():
    rng = np.random.default_rng(0)
    data = bent(lambda d: 0, n=1500).assign(
        died=rng.random(1500) < 0.3, t=rng.exponential(size=1500)
    )
    data["cause"] = pd.Series(rng.choice(list("abcdefghijklmnopqrst"), 1500)).where(data.died)
    assert "cause" not in spec_test("Surv(t, died) ~ x1", data, family="cox", n_boot=19).summary()


def test_periods_whose_names_do_not_sort_are_taken_as_listed():
    state, quarter = np.divmod(np.arange(240), 6)
    names = np.array(["Q42010", "Q12011", "Q22011", "Q32011", "Q42011", "Q12012"])
    data = pd.DataFrame({"s": state, "q": names[quarter], "on": 1 * ((state < 20) & (quarter > 2))})
    data["y"] = data.on * quarter + np.random.default_rng(0).normal(size=240)
    found = spec_test("y ~ on", data, absorb=["s", "q"], cluster="s", n_boot=99).findings
    assert found[0].kind == "event_time"
