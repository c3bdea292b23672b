"""`precision`, `nominal` and `after`, against other fits of the same models."""

import numpy as np
import pandas as pd
import pytest
from helpers import bent
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.othermod.betareg import BetaModel

from misspec import InputError, power_analysis, repair, spec_test

pytestmark = pytest.mark.filterwarnings("ignore")


def shares(rng, data):
    mean, precision = expit(0.5 * data.x1), np.exp(2.5 + 0.6 * data.x2)
    return data.assign(y=rng.beta(mean * precision, (1 - mean) * precision))


def ranks(rng, data):
    x2, noise = data.x2.clip(-2, 2), rng.logistic(size=len(data)) + 0.5 * data.x1
    return data.assign(x2=x2, y=1 * (noise > -1.2) + (noise + x2 > 1.2))


def times(rng, data):
    """The hazard ratio of x2 is e up to time 0.5, and 1 after it."""
    early, late = np.exp(0.5 * data.x1 + data.x2), np.exp(0.5 * data.x1)
    spent = rng.exponential(size=len(data))
    due = np.where(spent < early / 2, spent / early, 0.5 + (spent - early / 2) / late)
    return data.assign(y=np.minimum(due, 2), died=1 * (due < 2))


MODELS = {
    "beta": (shares, "y ~ x1 + x2", "precision(x2)"),
    "ordered_logit": (ranks, "y ~ x1 + x2", "nominal(x2)"),
    "cox": (times, "Surv(y, died) ~ x1 + x2", "after(x2, 0.5)"),
}


def marked(family, seed=1):
    draw, formula, term = MODELS[family]
    data = draw(np.random.default_rng([1, seed]), bent(lambda d: 0, n=800, seed=seed))
    return {"model": f"{formula} + {term}", "data": data, "family": family, "n_boot": 39}


def test_a_precision_is_statsmodels():
    given = marked("beta")
    theirs = BetaModel.from_formula("y ~ x1 + x2", given["data"], exog_precision_formula="x2")
    ours = list(spec_test(**given).theta.values())
    np.testing.assert_allclose(ours, theirs.fit(disp=0).params, atol=1e-3)


def test_partial_proportional_odds_maximise_the_literal_likelihood():
    given = marked("ordered_logit")
    d = given["data"]

    def loss(t):
        below = [
            0 * d.x1,
            *(expit(t[j] - t[2] * d.x1 - t[3 + j] * d.x2) for j in (0, 1)),
            1 + 0 * d.x1,
        ]
        return -np.log(np.diff(below, axis=0)[d.y, np.arange(len(d))].clip(min=1e-12)).sum()

    t = minimize(loss, [-1, 1, 0, 0, 0]).x
    literal = [t[2], (t[3] + t[4]) / 2, (t[3] - t[4]) / 2, t[0], t[1]]
    np.testing.assert_allclose(list(spec_test(**given).theta.values()), literal, atol=1e-3)


def test_a_changing_effect_is_coxs_on_split_rows():
    given = marked("cox")
    d = given["data"]
    early = d.assign(entry=0.0, died=d.died * (d.y <= 0.5), y=d.y.clip(upper=0.5), later=0.0)
    rows = pd.concat([early, d[d.y > 0.5].assign(entry=0.5, later=lambda d: d.x2)])
    theirs = PHReg(rows.y, rows[["x1", "x2", "later"]], rows.died, rows.entry, ties="efron").fit()
    np.testing.assert_allclose(list(spec_test(**given).theta.values()), theirs.params, atol=1e-4)


@pytest.mark.parametrize("family", MODELS)
def test_the_right_model_passes_and_a_repair_finds_it(family):
    results = [spec_test(**marked(family, seed)) for seed in range(8)]
    assert sum(result.is_rejected for result in results) <= 2
    assert sum(any(c.advice for c in result.checks.values()) for result in results) <= 3
    _, formula, term = MODELS[family]
    result = repair(formula, marked(family)["data"], family=family, n_boot=39)
    assert term.removesuffix("0.5)") in result.formula and "strata" not in result.formula
    assert ("The effect of `x2`" in result.summary()) == (family != "beta")


@pytest.mark.parametrize("family", MODELS)
def test_outcomes_drawn_from_the_fit_pass(family):
    assert power_analysis(**marked(family), replications=40).size <= 0.2


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("y ~ x1 + nominal(x2)", "gaussian", "belongs to family"),
        ("Surv(y, died) ~ after(x2)", "cox", "a term and a number"),
        ("Surv(y, died) ~ x2 + after(x2, 9)", "cox", "events on each side"),
        ("Surv(y, died) ~ x1:after(x2, 1)", "cox", "part of a product"),
    ],
)
def test_a_misplaced_word_is_named(formula, family, words):
    with pytest.raises(InputError, match=words):
        spec_test(formula, marked("cox")["data"], family=family)
