"""A repair's formula, predictions and effects, against statsmodels' fit of that formula."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import bent, misspec, panel, survey
from sklearn.linear_model import LinearRegression

from misspec import InputError, repair, spec_test
from misspec.repairs.record import Effect
from misspec.reports.repair_text import movement

MODEL = "y ~ x1 + x2 + x3 + x4 + g"


def table(n=500, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "size": rng.lognormal(3, 0.8, n),
            "age": rng.integers(20, 70, n),
            "k": rng.integers(1, 7, n),
            "g": rng.choice(list("abc"), n),
            "treated": rng.integers(2, size=n),
            "w": rng.uniform(0.5, 2, n),
            "y": rng.normal(size=n),
        }
    )
    return data.assign(agesq=data.age**2 / 100)


@pytest.mark.parametrize(
    ("departure", "added"),
    [
        (lambda d: 0.4 * d.x3**2, "I(x3**2)"),
        (lambda d: 0.6 * d.x3 * d.x4, "x3:x4"),
        (lambda d: 1.2 * d.x3 * (d.g == "b"), "x3:g"),
        (lambda d: 0.4 * d.x3**3, "I(x3**2) + I(x3**3)"),
    ],
)
def test_the_planted_term_is_the_whole_repair(departure, added):
    result = repair(MODEL, bent(departure), n_boot=199)
    assert (result.formula, result.family) == (f"{MODEL} + {added}", "gaussian")
    assert result.original.pvalue <= 0.05 < result.test.pvalue
    assert "does not allow for" in result.test.warnings[-1]
    assert "does not allow for the search" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("departure", "shown"),
    [
        (lambda d: 2 * np.log(d["size"]), "np.log(size) + age"),
        (lambda d: 0.3 * np.maximum(d.age - 55, 0), "np.maximum(age - 5"),
        (lambda d: 3 * np.sin(d.age / 6), "cr(age, df="),
        (lambda d: 2 * d.k.isin([2, 5]), "C(k)"),
        (lambda d: 3 * (d.age > 40), "I(1 * (age > 4"),
    ],
)
def test_statsmodels_fits_the_formula_to_the_same_predictions_and_errors(departure, shown):
    data, fresh = table(), table(50, seed=1)
    data["y"] += departure(data)
    result = repair("y ~ size + age + k + g", data, weights="w", n_boot=99)
    assert shown in result.formula
    fit = smf.wls(result.formula, data, weights=data.w).fit()
    assert fit.model.rank == len(fit.params)
    np.testing.assert_allclose(result.predict(fresh), fit.predict(fresh), atol=1e-7)
    left_out = sm.OLS(fit.model.wendog, fit.model.wexog).fit().get_influence().resid_press
    assert result.steps[-1].error == pytest.approx(np.sum(left_out**2) / data.w.sum())
    assert all(step.gain > 0 for step in result.steps)


def test_a_power_law_gets_logarithms_and_effects_on_the_outcomes_own_scale():
    data = table()
    data["y"] = data["size"] ** 0.5 * np.exp(0.4 * data.treated + 0.2 * data.y)
    result = repair("y ~ size + treated", data, n_boot=99)
    assert result.formula == "np.log(y) ~ np.log(size) + treated"
    predicted, slopes = result.predict(data), result.test.theta
    assert predicted.mean() == pytest.approx(data.y.mean())
    effects = result.effects
    assert effects.after["size"] == pytest.approx(
        np.mean(slopes["np.log(size)"] * predicted / data["size"]), rel=1e-4
    )
    gap = result.predict(data.assign(treated=1)) - result.predict(data.assign(treated=0))
    assert effects.after["treated"] == pytest.approx(gap.mean())
    np.testing.assert_allclose(effects.before, smf.ols("y ~ size + treated", data).fit().params[1:])
    assert "`size` from" in result.summary()
    assert "logarithm of the outcome" in result.original.findings[0].advice


def test_a_right_logit_is_unchanged_and_has_statsmodels_marginal_effects(data):
    # In the table's own order these residuals happen to correlate, which widens the intervals.
    formula, data = "voted ~ age + income", data.sort_values("w")
    result = repair(formula, data, family="logit")
    assert (result.formula, result.steps, result.headroom) == (formula, [], None)
    margins = smf.logit(formula, data).fit(disp=0, cov_type="HC0").get_margeff()
    np.testing.assert_allclose(result.effects.after, margins.margeff, rtol=1e-5)
    half = (result.effects.high - result.effects.low) / 2
    np.testing.assert_allclose(half, 1.96 * margins.margeff_se, rtol=0.25)


def test_a_derived_column_is_traced_to_its_base():
    data = table()
    data["y"] += (data.age - 45) ** 3 / 2500
    result = repair("y ~ age + agesq + g", data, n_boot=99)
    assert result.formula == "y ~ age + agesq + g + I(age**3)"
    first = result.original.findings[0]
    assert (first.variables, first.term) == (["age"], "I(age**3)")
    b = smf.ols("y ~ age + agesq + g", data).fit().params
    assert list(result.effects.index) == ["age", "g[b]", "g[c]"]
    assert result.effects.before["age"] == pytest.approx(
        b.age + b.agesq * data.age.mean() / 50, rel=1e-3
    )


def test_the_interval_covers_a_confounded_treatments_effect():
    covered, biased = 0, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, noise, error = rng.normal(size=(3, 300))
        data = pd.DataFrame({"x": x, "d": 0.7 * x**2 + noise})
        data["y"] = data.d + x + 0.3 * x**2 + error
        effect = repair("y ~ d + x", data, n_boot=39).effects.loc["d"]
        covered, biased = covered + (effect.low < 1 < effect.high), biased + (effect.before > 1.1)
    assert covered >= 18
    assert biased >= 17


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_fixed_effects_give_the_predictions_of_dummies(family):
    data = panel(60)
    data["y"] = np.random.default_rng(0).poisson(
        np.exp(2 + 0.1 * data.year % 1 + 0.1 * data.x**2 + 0.2 * data.z)
    )
    result = repair("y ~ x + z", data, family=family, absorb=["firm", "year"], n_boot=99)
    assert result.steps
    kind = sm.families.Poisson() if family == "poisson" else sm.families.Gaussian()
    fit = smf.glm(f"{result.formula} + C(firm) + C(year)", data, family=kind).fit()
    expected = fit.predict()
    if "np.log(y)" in result.formula:
        expected = np.exp(expected) * data.y.sum() / np.exp(expected).sum()
    np.testing.assert_allclose(result.predict(data), expected, rtol=1e-5, atol=1e-5)
    assert np.isfinite(result.predict(data.assign(firm=-1))).all()


def test_an_exposure_a_dot_and_odd_names():
    data = table().drop(columns="agesq").rename(columns={"age": "age in years"})
    bend = (data["age in years"] - 45) ** 2 / 500
    data["y"] = np.random.default_rng(0).poisson(data.w * np.exp(bend))
    result = repair("y ~ . - k", data, family="poisson", exposure="w", n_boot=99)
    assert result.steps[0].change == "Add I(Q('age in years')**2)"
    fit = smf.poisson(result.formula, data, exposure=data.w).fit(disp=0)
    np.testing.assert_allclose(result.predict(data), fit.predict(), rtol=1e-5)


def test_an_extra_variable_may_be_added_and_a_summary_in_a_term_stays_as_fitted():
    data = table()
    data["y"] += 0.05 * data.age + 0.2 * (data.k - data.k.mean()) ** 2
    result = repair("y ~ k + I((k - k.mean())**2)", data, extra=data[["age", "w"]], n_boot=99)
    assert result.steps[0].change == "Add age"
    np.testing.assert_allclose(result.predict(data.head(3)), result.predict(data)[:3])


def test_new_rows_with_gaps_and_unknown_levels():
    data = bent(lambda d: 0.4 * d.x3**2)
    result, rows = repair(MODEL, data, n_boot=99), data.head(3)
    assert np.isnan(result.predict(rows.assign(x1=[1, np.nan, 2]))).tolist() == [False, True, False]
    with pytest.raises(InputError, match="'z', which the fit never saw"):
        result.predict(rows.assign(g="z"))
    with pytest.raises(InputError, match="no column 'x2'"):
        result.predict(rows.drop(columns="x2"))


def test_when_nothing_simple_helps_it_says_what_a_learner_would_gain():
    data = bent(lambda d: 2 * np.sign(d.x1 * d.x2 * d.x3), n=1500)
    result = repair(MODEL, data, n_boot=99)
    assert result.test.pvalue <= 0.05
    assert result.headroom > 0.1
    assert "nothing simple helps" in " ".join(result.summary().split())


def fitted_models():
    import pyfixest
    from linearmodels import PanelOLS

    data = panel().assign(y=lambda d: d.y + 0.3 * d.x**2)
    data.loc[3, "z"] = np.nan
    whole, effects = data.dropna(), {"absorb": "firm", "cluster": "state"}
    by_firm = whole.set_index(["firm", "year"])
    return data, [
        (smf.wls("y ~ x + z", data, weights=data.w).fit(), {"weights": "w"}),
        (
            smf.ols("y ~ x + z", whole).fit("pinv", "cluster", {"groups": whole.firm}),
            {"cluster": "firm"},
        ),
        (pyfixest.feols("y ~ x + z | firm", data, vcov={"CRV1": "state"}), effects),
        (PanelOLS.from_formula("y ~ x + z + EntityEffects", by_firm).fit(), {"absorb": "firm"}),
    ]


@pytest.mark.filterwarnings("ignore")
def test_a_fitted_model_is_repaired_like_its_formula():
    pytest.importorskip("pyfixest")
    data, cases = fitted_models()
    for fit, options in cases:
        ours, theirs = repair("y ~ x + z", data, n_boot=39, **options), repair(fit, n_boot=39)
        assert theirs.formula == ours.formula != "y ~ x + z"
        pd.testing.assert_frame_equal(theirs.effects, ours.effects)
        np.testing.assert_allclose(theirs.predict(data), ours.predict(data))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda d: {"formula": "y ~ age", "estimator": "lasso"}, "estimator 'lasso'"),
        (lambda d: {"formula": smf.glsar("y ~ age", d, rho=1).iterative_fit()}, "GLSAR"),
        (lambda d: {"formula": sm.OLS(d.y, d[["age"]]).fit()}, "no formula"),
        (
            lambda d: {"formula": LinearRegression().fit(d[["age"]], d.y)},
            "LinearRegression.*no formula",
        ),
    ],
)
def test_other_models_are_refused_by_name(arguments, cause, data):
    with pytest.raises(InputError, match=cause):
        repair(data=data, **arguments(data))


def test_the_command(tmp_path):
    data = bent(lambda d: 0.4 * d.x3**2).replace({"g": {"b": "<b>"}})
    data.to_csv(tmp_path / "d.csv", index=False)
    done = misspec("repair", "d.csv", MODEL, "--json", "--report", "r.html", cwd=tmp_path)
    shown = json.loads(done.stdout)
    assert shown["formula"] == f"{MODEL} + I(x3**2)"
    assert shown["test"]["pvalue"] == spec_test(shown["formula"], data).pvalue
    page = (tmp_path / "r.html").read_text()
    assert "Add I(x3**2)" in page
    assert "<b>" not in page


def test_a_negative_binomial_with_clusters():
    data = survey(600)
    data["visits"] *= 1 + 3 * (data.age > 45) * (data.region == "north")
    result = repair("visits ~ age + region", data, family="negbin", cluster="school", n_boot=99)
    assert result.family == "negbin"
    # The truth is a step in age, for which a line in age is no more right than one in its log.
    assert result.formula.split(" + ")[-1] in ("age:region", "np.log(age):region")


@pytest.mark.parametrize("name", ["my age", "Mother's age", "age (years)", "âge.1"])
@pytest.mark.parametrize("departure", [lambda x: 3 * np.sin(x / 6), lambda x: 6 * np.log(x - 19)])
def test_a_name_that_needs_quoting_is_repaired_like_a_plain_one(name, departure):
    data = table().assign(y=lambda d: d.y + departure(d.age))
    plain = repair("y ~ age + g", data, n_boot=39)
    data = data.rename(columns={"age": name})
    odd = repair(f"y ~ `{name}` + g", data, n_boot=39)
    # A quotation mark rules out a spline.
    assert odd.steps[-1].error == pytest.approx(
        plain.steps[-1].error, rel=0.5 * ("'" in name) + 1e-9
    )
    again = repair(odd.formula, data, n_boot=19)
    assert again.account.start.error == pytest.approx(odd.steps[-1].error)


def unlike_controls(n=3000):
    """The effect is 1 wherever a treated row has its like. Far from those, a product misleads."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"income": rng.gamma(2, 10, n), "z": rng.normal(size=n)})
    data["treated"] = 1 * (rng.random(n) < 0.6 * (data.income < 8))
    slope = 0.4 * data.treated * (data.income - 5)
    return data.assign(y=data.treated + slope + data.z**2 + rng.normal(size=n))


def test_an_effect_with_poor_overlap_is_over_the_rows_that_can_be_compared():
    data = unlike_controls()
    result = repair("y ~ treated + income + z", data, n_boot=99)
    own = data[data.treated == 1]
    truth, found = 1 + 0.4 * (own.income.mean() - 5), result.effects_on_treated.loc["treated"]
    assert found.low < truth < found.high
    assert np.mean(data.income < 8) < result.overlap["treated"] < 0.6
    assert result.effects.loc["treated", "after"] < 3 < 1 + 0.4 * (data.income.mean() - 5)
    assert "Overlap is poor" in result.summary()
    assert "Overlap is poor" in result.to_html()


def test_a_rare_but_random_treatment_overlaps():
    data = unlike_controls().assign(treated=1 * (np.arange(3000) % 50 == 0))
    assert repair("y ~ treated + income + z", data, n_boot=19).overlap.eq(1).all()


def test_a_variable_that_the_effects_absorb_gets_no_estimate():
    data = panel().assign(size=lambda d: np.sin(d.firm), sector=lambda d: d.firm % 3 == 0)
    result = repair("y ~ x + size + sector", data, absorb="firm", n_boot=19)
    assert list(result.effects.index) == ["x"]
    assert "`size` gets no estimate: the fixed effects absorb it" in result.summary()


@pytest.mark.parametrize(
    "term",
    ["I(age // 10)", "np.round(age / 10)", "np.floor(age / 10):w", "I(5 * age.rank(pct=True))"],
)
@pytest.mark.parametrize("is_whole", [True, False])
def test_an_effect_through_steps_or_ranks_is_their_slope(term, is_whole):
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, 1500)
    data = pd.DataFrame(
        {"age": np.floor(age) if is_whole else age, "w": rng.uniform(0.9, 1.1, 1500)}
    )
    data["y"] = 0.1 * data.age + rng.normal(size=1500)
    assert repair(f"y ~ {term}", data, n_boot=19).effects.before["age"] == pytest.approx(
        0.1, rel=0.3
    )


def test_an_effect_that_changed_sign_is_not_said_to_have_held():
    account = repair("y ~ treated + income + z", unlike_controls(300), n_boot=19).account
    effects = [
        Effect("a", 1, 1.02, 0, 2, 1),
        Effect("b", 1, -0.5, -9, 8, 1),
        Effect("c", 1, 3, 2, 4, 1),
    ]
    assert movement(replace(account, effects=effects)) == (
        "One effect moved: `c` from 1 to 3. Too uncertain to say whether it moved: `b`. "
        "The other held, to within a tenth."
    )


@pytest.mark.parametrize(
    ("formula", "options", "lost"),
    [
        ("y ~ x + z + size + C(firm)", {}, {"size"}),
        ("y ~ x + z + age + tenure", {"absorb": "firm"}, {"age", "tenure"}),
        ("y ~ x + z + size + C(firm)", {"family": "quantile"}, {"size"}),
    ],
)
def test_a_collinear_variable_gets_no_estimate(formula, options, lost):
    data = panel(firms=15, years=25)
    data = data.assign(size=np.sin(data.firm), tenure=data.year, age=data.year + data.firm**0.5)
    result = repair(formula, data, n_boot=19, **options)
    assert lost <= set(result.account.withheld)
    assert list(result.effects.index) == ["x", "z"]
    assert "collinear" in result.summary()


@pytest.mark.filterwarnings("ignore:The design matrix")
def test_an_effect_leaves_out_rows_that_would_move_to_an_empty_cell():
    data = bent(lambda d: 0).assign(d=lambda t: 1 * ((t.x3 > 0) & (t.g != "a")))
    data["y"] += data.d
    result = repair("y ~ x1 + x2 + d * g", data, n_boot=19)
    others = smf.ols("y ~ x1 + x2 + d * g", data).fit()
    rows = data[data.g != "a"]
    change = others.predict(rows.assign(d=1)) - others.predict(rows.assign(d=0))
    assert result.effects.after["d"] == pytest.approx(change.mean())
    assert result.overlap["d"] == pytest.approx(len(rows) / len(data))
