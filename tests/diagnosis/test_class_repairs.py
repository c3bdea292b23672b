"""Repairs beyond the GLMs, against other packages' fits of the repaired formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from class_repairs import CLASSES, planted
from designs.predictions import design
from helpers import bent, misspec, write_config
from scipy.special import expit, logit

from misspec import InputError, repair, spec_test
from misspec.study.audit import audit

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def repaired(name):
    given, label, truth = planted(name, np.random.default_rng(0), 2.0)
    data = given["data"] if "data" in given else given["formula"].model.data.frame
    rows = data.assign(**{"lag(y)": data.y.shift(fill_value=0)}) if name == "series" else data
    return repair(**given, n_boot=39), rows, label, truth


@pytest.mark.parametrize("name", CLASSES)
def test_a_bend_is_mended_and_the_effect_recovered(name):
    result, data, label, truth = repaired(name)
    effect = result.effects.loc[label]
    assert "x1" in result.steps[0].change
    assert abs(effect.after - truth) < effect.high - effect.low
    assert result.gap.estimate < result.original.gap.estimate
    np.testing.assert_allclose(result.predict(data.head(1)), result.predict(data)[:1])
    assert np.isnan(np.asarray(result.predict(data.head(1).assign(x1=np.nan)))).all()


def test_a_multinomial_repair_is_statsmodels_fit():
    result, data, _, _ = repaired("multinomial")
    theirs = smf.mnlogit(result.formula, data).fit(disp=0)
    np.testing.assert_allclose(result.predict(data), theirs.predict(data), atol=1e-5)
    change = (theirs.predict(data.assign(d=1.0)) - theirs.predict(data.assign(d=0.0))).mean()
    np.testing.assert_allclose(result.effects.after.filter(like="d: "), change, atol=1e-5)


def test_a_cox_repair_has_lifelines_coefficient_and_error():
    lifelines = pytest.importorskip("lifelines")
    result, data, _, _ = repaired("cox")
    theirs = lifelines.CoxPHFitter().fit(data, "y", "died", formula=result.formula.split("~")[1])
    effect = result.effects.loc["d"]
    assert effect.after == pytest.approx(theirs.params_["d"], abs=1e-3)
    assert effect.high - effect.low == pytest.approx(4 * theirs.standard_errors_["d"], rel=0.35)


def test_a_new_control_is_its_own_instrument():
    result = repaired("instruments")[0]
    added = result.formula.split(" | ")[0].removeprefix("y ~ d + x1 + x2")
    assert added
    assert result.formula.endswith(f"| x3 + x1 + x2{added}")


def test_a_correction_is_short_and_confirmed_on_other_rows():
    given = design("logit", 12_000, -1, lambda d, s: 1.2 * (d.age > 55) * (d.plan == "plus"))
    given = given(np.random.default_rng(0))
    data = given["data"].assign(risk=given["predictions"])
    result = repair("y ~ age + score + plan", data, family="logit", predictions="risk", n_boot=39)
    assert result.steps[0].change == "Add I(1 * ((age > 55) & (plan == 'plus')))"
    truth = expit(logit(data.risk) + 1.2 * (data.age > 55) * (data.plan == "plus"))
    assert np.std(result.predict(data) - truth) < 0.2 * np.std(data.risk - truth)
    assert result.confirmation.rows == 4000
    assert result.confirmation.gain == pytest.approx(result.steps[0].gain, rel=0.6)


@pytest.mark.parametrize("family", ["logit", "poisson", "gaussian", "quantile"])
def test_right_predictions_come_back_and_shifted_ones_move(family):
    for shift in (0, 0.7):
        role = "exposure" if family == "poisson" else ""
        given = design(family, 800, 0, lambda d, s, shift=shift: shift, role)(
            np.random.default_rng(1)
        )
        new = given["data"].assign(prediction=given["predictions"], w=1.0)
        result = repair(
            "y ~ age + plan", **{k: v for k, v in given.items() if k != "model"}, n_boot=39
        )
        assert bool(result.steps) == bool(shift)
        moved = result.predict(new) - new.prediction
        assert moved.mean() > 0.05 if shift else np.abs(moved).max() < 1e-9


def test_a_named_effect_gains_the_term_that_confounds_it():
    data = bent(lambda d: 0, n=1000, q=8)
    data["d"] = 2 * data.x3 * data.x4 + np.random.default_rng(1).normal(size=1000)
    data["y"] += data.d + 0.35 * data.x3 * data.x4 + 1.5 * data.x5**2
    plain, named = (repair("y ~ . - g", data, n_boot=39, effects=e) for e in (None, ["d"]))
    assert ("x3:x4" in plain.formula, "x3:x4" in named.formula) == (False, True)
    assert abs(named.effects.after["d"] - 1) < abs(plain.effects.after["d"] - 1)
    assert "for the effect of d" in named.summary()
    with pytest.raises(InputError, match="Did you mean 'x3'"):
        repair("y ~ x3", data, effects=["x33"])


def test_a_time_series_predicts_from_lags_that_are_given():
    rng, y = np.random.default_rng(0), np.zeros(400)
    for t in range(1, 400):
        y[t] = 0.8 * abs(y[t - 1]) - 1 + rng.normal()
    result = repair("y ~ lag(y)", pd.DataFrame({"y": y, "t": range(400)}), time="t", n_boot=39)
    assert result.predict({"lag(y)": [-2.0, 0.0]}) == pytest.approx([0.6, -1], abs=0.4)
    with pytest.raises(InputError, match="column named 'lag"):
        result.predict({"y": y})


def test_the_workflow_stores_and_audits_them(tmp_path):
    cox = planted("cox", np.random.default_rng(0), 2.0)[0]
    risks = design("logit", 600, 0, lambda d, s: 2 * (d.region == "b"))(np.random.default_rng(0))
    cox["data"].to_csv(tmp_path / "cox.csv", index=False)
    risks["data"].assign(risk=risks["predictions"]).to_csv(tmp_path / "risks.csv", index=False)
    predicted_classes(lambda d, s: 2 * (d.region == "b"))[:600].to_csv(tmp_path / "classes.csv")
    classes = {"family": "multinomial", "predictions": ["p_0", "p_1", "p_2"]}
    datasets = [
        {"name": "classes", "formula": "y ~ age + region", **classes},
        {"name": "cox", "formula": cox["formula"], "family": "cox", "effects": ["d"]},
        {"name": "risks", "formula": "y ~ age + region", "family": "logit", "predictions": "risk"},
    ]
    datasets = [{**one, "file": f"{one['name']}.csv", "repair": True} for one in datasets]
    tests = {"methods": ["adaptive"], "repeated_splits": 1}
    write_config(tmp_path, n_boot=39, datasets=datasets, tests=tests, preview={"enabled": False})
    misspec("run", cwd=tmp_path)
    page = (tmp_path / "results/datasets/report.html").read_text()
    assert all(words in page for words in ("perplexity", "offset(np.log(risk", "offset(np.log(p_0"))
    outcome = audit(tmp_path / "results")
    assert (outcome.problems, outcome.gaps, outcome.recomputed) == ([], [], 9)


def test_a_missing_lag_is_the_first_step():
    spots = sm.datasets.sunspots.load_pandas().data
    result = repair("SUNACTIVITY ~ lag(SUNACTIVITY)", spots, time="YEAR", n_boot=99)
    assert result.steps[0].change.startswith("Add lag(SUNACTIVITY, 2)")
    assert result.steps[0].gain == pytest.approx(0.5, abs=0.1)
    assert result.effects.before["lag(SUNACTIVITY, 2)"] == 0


def test_a_mixed_models_mean_is_repaired_with_its_groups_as_clusters():
    data = bent(lambda d: 0.5 * d.x2**2).assign(firm=np.arange(600) // 10)
    data["y"] += np.random.default_rng(1).normal(size=60)[data.firm]
    result = repair(smf.mixedlm("y ~ x1 + x2", data, groups="firm").fit(), n_boot=39)
    assert (result.formula, result.test.n_clusters) == ("y ~ x1 + x2 + I(x2**2)", 60)
    assert "least squares" in result.summary()


@pytest.mark.parametrize("name", ["g", "x3"])
def test_hazards_that_are_not_proportional_get_strata_or_an_effect_that_changes(name):
    data = bent(lambda d: 0, n=800).assign(died=1)
    shape = np.exp(0.5 * (np.tanh(data.x3) if name == "x3" else 2.0 * (data.g == "a") - 0.5))
    data["y"] = np.random.default_rng(1).exponential(np.exp(-0.5 * data.x1)) ** (1 / shape)
    result = repair("Surv(y, died) ~ x1 + x3 + g", data, family="cox", n_boot=39)
    assert {"g": "strata(g)", "x3": "after(x3, "}[name] in result.formula
    assert result.effects.after["x1"] == pytest.approx(0.5, abs=0.12)
    assert ("`g` gets no estimate" in result.summary()) == (name == "g")
    assert result.test.checks["proportional"].size < result.original.checks["proportional"].size / 2


def by_package(way, data):
    if way == "autoreg":
        return sm.tsa.AutoReg(data.y, 1, exog=data[["d", "x1", "x2"]]).fit()
    if way == "zip":
        zeros = sm.add_constant(data[["d", "x1", "x2"]])
        model = sm.ZeroInflatedPoisson.from_formula("y ~ d + x1 + x2", data, exog_infl=zeros)
        return model.fit(disp=0, maxiter=300)
    if way == "linearmodels":
        model = pytest.importorskip(way).IV2SLS
        return model.from_formula("y ~ 1 + x1 + x2 + [d ~ x3]", data).fit()
    effects = "| firm " * ("firm" in data)
    return pytest.importorskip(way).feols(f"y ~ x1 + x2 {effects}| d ~ x3", data)


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("series", "autoreg"),
        ("zip", "zip"),
        ("instruments", "linearmodels"),
        ("instruments", "pyfixest"),
        ("panel_instruments", "pyfixest"),
    ],
)
def test_a_packages_fit_is_repaired_as_its_formula_is(name, way):
    given, data = planted(name, np.random.default_rng(0), 2.0)[0], repaired(name)[1]
    # pyfixest drops a firm's only row before the knots are placed.
    data = data[data.duplicated("firm", keep=False)] if "firm" in data else data
    ours = repair(**given | {"data": data[given["data"].columns]}, n_boot=39)
    theirs = repair(by_package(way, data), n_boot=39)
    assert [step.change for step in theirs.steps] == [step.change for step in ours.steps]
    np.testing.assert_allclose(theirs.predict(data), ours.predict(data), rtol=1e-4, atol=1e-6)


def test_instruments_beside_fixed_effects_give_pyfixests_fit():
    result, data, _, _ = repaired("panel_instruments")
    added = result.formula.split(" | ")[0].removeprefix("y ~ d + ")
    theirs = pytest.importorskip("pyfixest").feols(
        f"y ~ {added} | firm | d ~ x3", data, vcov={"CRV1": "firm"}, context={"np": np}
    )
    effect, rows = result.effects.loc["d"], data.iloc[theirs._data.index]
    assert effect.after == pytest.approx(theirs.coef()["d"])
    assert effect.high - effect.low == pytest.approx(4 * theirs.se()["d"], rel=0.3)
    np.testing.assert_allclose(result.predict(rows), rows.y - theirs.resid(), atol=1e-4)


def test_a_fit_with_hac_errors_keeps_its_blocks_of_time():
    data = repaired("series")[1]
    fit = smf.ols("y ~ d + x1 + x2", data).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    result = repair(fit, n_boot=39)
    assert result.original.statistic == pytest.approx(spec_test(fit, n_boot=39).statistic, rel=1e-3)
    assert "x1" in result.steps[0].change


def test_another_zero_equation_is_named():
    data = repaired("zip")[1]

    def fit(**options):
        model = sm.ZeroInflatedPoisson.from_formula("y ~ d + x1", data, **options)
        return model.fit(disp=0, maxiter=300)

    assert "all the count equation's terms" in " ".join(repair(fit(), n_boot=39).test.notes)
    with pytest.raises(InputError, match="terms of its own"):
        repair(fit(exog_infl=sm.add_constant(data[["x3"]])))


def predicted_classes(error):
    given = design("multinomial", 3000, 0, error)(np.random.default_rng(0))
    chances = pd.DataFrame(given["predictions"]).add_prefix("p_")
    return given["data"].join(chances)


def test_predicted_classes_get_the_likeliest_correction():
    data = predicted_classes(lambda d, s: 1.5 * (d.region == "d"))
    options = {"family": "multinomial", "n_boot": 39}
    result = repair("y ~ age + region", data, predictions=["p_2", "p_0", "p_1"], **options)
    assert result.formula == (
        "y ~ 0 + I(1 * (region == 'd')) + offset(np.log(p_0), np.log(p_1), np.log(p_2))"
    )
    # At the likelihood's maximum, each class has its observed share inside the subgroup.
    corrected, inside = result.predict(data), (data.region == "d").to_numpy()
    shares = data.y[inside].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(corrected[inside].mean(axis=0), shares, atol=1e-6)
    np.testing.assert_allclose(corrected[~inside], data.filter(like="p_")[~inside])
    by_value = repair(
        "y ~ age + region", data, predictions=data.filter(like="p_").values, **options
    )
    renamed = data.rename(columns={f"p_{k}": f"prediction{k + 1}" for k in range(3)})
    np.testing.assert_allclose(by_value.predict(renamed), corrected)


def test_a_categorys_offset_moves_only_its_own_coefficient():
    data, options = predicted_classes(lambda d, s: 0), {"family": "multinomial", "n_boot": 19}
    plain = spec_test("y ~ score", data, **options).theta
    moved = spec_test("y ~ score + offset(0, 0.5 * score, 0)", data, **options).theta
    assert moved == pytest.approx(plain | {"1: score": plain["1: score"] - 0.5}, abs=1e-5)
    with pytest.raises(InputError, match="each of the 3 categories"):
        spec_test("y ~ score + offset(age, score)", data, **options)
    with pytest.raises(InputError, match="needs family 'multinomial'"):
        spec_test("y ~ score + offset(age, score)", data)


def test_an_overall_shift_is_corrected_by_a_constant_alone():
    for seed in range(3):
        given = design("logit", 3000, -1, lambda d, s: 0.5)(np.random.default_rng(seed))
        result = repair(given.pop("model"), **given, n_boot=39)
        assert [step.change for step in result.steps] == ["Add a constant"]
