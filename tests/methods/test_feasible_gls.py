"""With many covariates and uneven noise, the fitted index must not look like misfit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import model_and_fit

from misspec import MisspecWarning, spec_test
from misspec.intake.rows import Roles
from misspec.methods.adaptive import feasible_gls
from misspec.methods.adaptive.working import standardize_variance


def sample(seed, n=300, q=30):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, q))).add_prefix("x")
    mean, noise = 0.5 * x.x0 - 0.4 * x.x1, rng.normal(size=n)
    outcomes = {
        "even": mean + noise,
        "fanning": mean + np.exp(0.8 * mean) * noise,
        "count": rng.poisson(np.exp(1.5 + mean) * rng.gamma(2, 0.5, n)),
        "event": 1.0 * (rng.logistic(size=n) < 2 * mean),
    }
    return x, outcomes, np.exp(mean)


def score_of_the_square(seed, outcome, family, role):
    x, outcomes, weights = sample(seed, n=600 if outcome == "event" else 300)
    given = {"weights": weights.to_numpy(), "cluster": np.arange(len(x)) % 50}
    roles = Roles(**{role: given[role]} if role else {})
    fit = model_and_fit("y ~ .", x.assign(y=outcomes[outcome]), roles, family=family)[1]
    working = standardize_variance(fit, seed)
    square = working.features.values[working.features.index.row].astype(float) ** 2
    scaled = square if working.scale is None else square * working.scale
    terms = working.projection.of_direction(scaled) * working.residual
    return terms.sum() / np.sqrt(terms @ terms)


@pytest.mark.parametrize(
    "case",
    [
        ("fanning", "gaussian", None),
        ("fanning", "gaussian", "cluster"),
        ("fanning", "quantile", None),
        ("even", "gaussian", "weights"),
        ("event", "logit", "weights"),
        ("count", "poisson", None),
    ],
)
def test_the_square_of_the_index_scores_about_zero(case, monkeypatch):
    def bias():
        return abs(np.mean([score_of_the_square(seed, *case) for seed in range(25)]))

    assert bias() < 0.7
    monkeypatch.setattr(feasible_gls, "NEGLIGIBLE_BIAS", np.inf)
    assert bias() > 1


@pytest.mark.parametrize(("family", "is_reweighted"), [("poisson", True), ("logit", False)])
def test_only_a_binary_family_knows_the_variance_of_events(family, is_reweighted):
    x, outcomes, _ = sample(0, n=600)
    fit = model_and_fit("y ~ .", x.assign(y=outcomes["event"]), family=family)[1]
    assert standardize_variance(fit, 0).features.is_reweighted == is_reweighted


def test_the_step_reaches_weighted_least_squares(monkeypatch):
    x, outcomes, weights = sample(0)
    monkeypatch.setattr(feasible_gls, "fit_variance_function", lambda *given: weights.to_numpy())
    fit = model_and_fit("y ~ .", x.assign(y=outcomes["fanning"]))[1]
    expected = sm.WLS(outcomes["fanning"], sm.add_constant(x), 1 / weights).fit().fittedvalues
    np.testing.assert_allclose(feasible_gls.efficient_index(fit, None, []), expected, atol=1e-8)


@pytest.mark.parametrize("levels", [10, 60])
def test_fixed_effects_stay_out_of_the_step(levels, monkeypatch):
    x, outcomes, weights = sample(0)
    firm = np.arange(len(x)) % levels
    monkeypatch.setattr(feasible_gls, "fit_variance_function", lambda *given: weights.to_numpy())
    data = x.assign(y=outcomes["fanning"] + np.sin(firm))
    fit = model_and_fit("y ~ .", data, roles=Roles(absorb=firm))[1]
    slopes = sm.WLS(data.y, np.c_[x, np.eye(levels)[firm]], 1 / weights).fit().params[:30]
    index = feasible_gls.efficient_index(fit, None, [])
    assert np.std(index - x.to_numpy() @ slopes) < 1e-8


def test_uneven_noise_in_a_crowded_model_warns():
    x, outcomes, _ = sample(0, n=100, q=15)
    with pytest.warns(MisspecWarning, match="looks uneven"):
        spec_test("y ~ .", x.assign(y=outcomes["fanning"]), n_boot=19)


@pytest.mark.parametrize("method", ["ocsvm", "gp"])
def test_case_control_weights_warn_for_their_own_reason(method):
    x, outcomes, by_covariates = sample(0, n=800, q=2)
    data, options = x.assign(y=outcomes["event"]), {"family": "logit", "method": method}
    assert not spec_test("y ~ .", data, weights=by_covariates, n_boot=19, **options).warnings
    with pytest.warns(MisspecWarning, match="depend on the outcome"):
        result = spec_test("y ~ .", data, weights=13 - 12 * data.y, n_boot=19, **options)
    assert result.checks["dependence"].pvalue > 0.01
