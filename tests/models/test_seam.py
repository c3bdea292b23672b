"""What every model must do. A new family is covered once it has a design in the family study."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import classes
from helpers import model_and_fit, survey
from revisions import DESIGNS as RECORDED
from scipy import stats

from misspec.errors import InputError, Refusal
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.models.design import Design
from misspec.models.fitting import refit_on
from misspec.numerics.arrays import ALL_ROWS
from misspec.structure.stage import settled_fit

pytestmark = pytest.mark.filterwarnings("ignore")
LEFT_OUT = ("treatment", "long", "many_fanning", "crowded_logit")
DESIGNS = {
    name: draw
    for name, draw in RECORDED.items()
    if name not in LEFT_OUT and "predicted" not in name
}
OTHERWISE_FITTED = ("lasso", "additive", "iv", "mixed", "gee", "cox")


def built(draw, seed=0):
    given = draw(np.random.default_rng(seed))
    return build_model(Request.of(given["model"], given.get("data"), given.get("y"), **given))


def theta_of(model):
    return np.array(list(settled_fit(model).theta.values()))


def can_be_fitted(model):
    """On 200 rows, the zero equation of a mixture is now and then separated."""
    try:
        return bool(settled_fit(model).theta)
    except InputError:
        return False


def numbers_in(model):
    """All that the model holds, as bytes. Functions stand for themselves."""
    if hasattr(model, "__dataclass_fields__"):
        return [numbers_in(getattr(model, name)) for name in model.__dataclass_fields__]
    if isinstance(model, Design):
        return model.matrix.tobytes()
    return pickle.dumps(model) if isinstance(model, np.ndarray | pd.DataFrame) else id(model)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_simulated_outcome_has_residuals_of_mean_zero_and_changes_nothing(name):
    model = built(DESIGNS[name])
    before, theta, rng = numbers_in(model), theta_of(model), np.random.default_rng(1)
    means = []
    for _ in range(40):
        if name.startswith("wide"):
            drawn = model.mean.with_outcome(model.draw_outcome(theta, rng.random(200)))
        else:
            drawn = model.simulate(theta, rng)
        # At the true θ, a residual is uncorrelated with any function of the covariates.
        x = drawn.sample.covariates.standardized[:, 0]
        directions = np.array([np.tanh(x), np.cos(2 * x)])
        weights = 1 if drawn.sample.weights is None else drawn.sample.weights
        means.append([directions @ (weights * m.residual) for _, m in drawn.equations(theta)])
    assert np.abs(stats.ttest_1samp(means, 0).statistic).max() < 4
    assert sum(can_be_fitted(model.simulate(theta, rng)) for _ in range(4)) >= 3
    assert numbers_in(model) == before


@pytest.mark.parametrize("name", [n for n in DESIGNS if not n.startswith(("wide", "nls"))])
def test_another_design_is_fitted_like_a_model_built_on_it(name):
    model = built(DESIGNS[name]).with_dispersion(ALL_ROWS)
    before, design = numbers_in(model), getattr(model, "mean", model).design
    same = model.with_design(Design(design.raw, design.names))
    own = replace(model, given_theta=None)
    np.testing.assert_allclose(same.loss(theta_of(same)), own.loss(theta_of(own)), atol=2e-3)
    if name != "iv":
        bend = model.sample.covariates.standardized[:, 0] ** 3
        wider = model.with_design(Design(np.c_[design.raw, bend], [*design.names, "bend"]))
        assert sum("bend" in parameter for parameter in settled_fit(wider).theta) >= 1
    assert numbers_in(model) == before


@pytest.mark.parametrize("name", [n for n in DESIGNS if n not in OTHERWISE_FITTED])
def test_theta_minimises_the_loss(name):
    model = built(DESIGNS[name]).with_dispersion(ALL_ROWS)
    theta, weights = theta_of(model), model.sample.weights
    steps = 0.02 * np.eye(len(theta))[:4]
    least, *others = (
        np.average(model.loss(theta + step), weights=weights) for step in (0, *steps, *-steps)
    )
    assert least < min(others)


def test_losses_are_statsmodels_own(data):
    model = model_and_fit("cost ~ age", data, family="gamma")[0]
    theirs = smf.glm("cost ~ age", data, family=sm.families.Gamma(sm.families.links.Log())).fit()
    assert model.loss(theta_of(model)).sum() == pytest.approx(theirs.deviance)
    model = model_and_fit("region ~ age", data, family="multinomial")[0]
    theirs = sm.MNLogit(data.region, sm.add_constant(data.age)).fit(disp=0)
    assert model.loss(theta_of(model)).sum() == pytest.approx(-2 * theirs.llf)


def test_a_cox_models_loss_is_lifelines_deviance():
    pytest.importorskip("lifelines")
    given = classes.cox(np.random.default_rng(0), classes.no_bend)
    model, theirs = built(lambda rng: given), given["model"]
    expected = theirs.compute_residuals(given["data"], "deviance").sort_index().deviance ** 2
    np.testing.assert_allclose(model.loss(theta_of(model)), expected, atol=1e-3)


def test_a_simulated_cox_model_keeps_its_slopes_and_its_censoring():
    model, rng = built(RECORDED["cox"]), np.random.default_rng(1)
    drawn = [model.simulate(theta_of(model), rng) for _ in range(60)]
    np.testing.assert_allclose(np.mean([theta_of(d) for d in drawn], 0), theta_of(model), atol=0.05)
    assert np.mean([d.event for d in drawn]) == pytest.approx(model.event.mean(), abs=0.02)


def test_a_fit_to_the_training_rows_leaves_a_negative_binomial_as_it_was(data):
    model, fit = model_and_fit("visits ~ age", data, family="negbin")
    refit_on(model, fit, np.arange(60))
    np.testing.assert_array_equal(settled_fit(model).moments.variance, fit.moments.variance)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_simulated_noise_keeps_its_skewness_and_its_unevenness(family):
    data = survey(4000)
    noise = np.random.default_rng(0).gamma(2, 0.5, 4000)
    y = (noise - 1) * np.exp(data.age / 25) if family == "gaussian" else noise * data.age
    model, fit = model_and_fit(
        "y ~ age", data.assign(y=y.round() if family == "poisson" else y), family=family
    )
    drawn = settled_fit(model.simulate(theta_of(model), np.random.default_rng(1)))
    for rows in (data.age < 35, data.age > 55):
        seen, made = (f.moments.residual[rows] for f in (fit, drawn))
        assert made.std() == pytest.approx(seen.std(), rel=0.15)
        assert stats.skew(made) == pytest.approx(stats.skew(seen), abs=0.6)


@pytest.mark.parametrize(
    ("draw", "neighbours"),
    [
        (partial(classes.series, rho=0.7, rows=2000), lambda d: (d.t[1:], d.t[:-1])),
        (partial(classes.mixed, bend=classes.no_bend), lambda d: (np.r_[:640:2], np.r_[1:640:2])),
    ],
)
def test_simulated_rows_depend_on_each_other_as_the_residuals_do(draw, neighbours):
    model = built(draw)
    theta, (one, other) = theta_of(model), neighbours(draw(np.random.default_rng(0)).get("data"))
    models = [model, *(model.simulate(theta, np.random.default_rng(seed)) for seed in range(10))]
    residuals = [getattr(m, "mean", m).moments(theta).residual for m in models]
    seen, *made = (np.corrcoef(e[one], e[other])[0, 1] for e in residuals)
    assert seen > 0.4
    assert np.mean(made) == pytest.approx(seen, abs=0.08)


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_a_lagged_outcome_is_rebuilt_in_order(family):
    data = classes.autoregression(np.random.default_rng(0))["data"]
    data["y"] = 1.0 * (data.y > 0) if family == "logit" else data.y
    shuffled = data.sample(frac=1, random_state=0)
    model = model_and_fit("y ~ x1 + lag(y)", shuffled, Roles(time="t"), family=family)[0]
    drawn = model.simulate(theta_of(model), np.random.default_rng(1))
    columns = drawn.sample.covariates.to_columns()
    order = np.argsort(columns["t"])
    assert not np.allclose(drawn.outcome, model.outcome)
    for lagged in (drawn.design.raw[:, 2], columns["lag(y)"]):
        np.testing.assert_allclose(lagged[order][1:], drawn.outcome[order][:-1], atol=1e-8)
    assert theta_of(drawn)[2] == pytest.approx(theta_of(model)[2], rel=0.25)


def test_a_residual_function_says_why_it_cannot_simulate():
    model = built(RECORDED["treatment"])
    with pytest.raises(Refusal, match="no outcome"):
        model.simulate(theta_of(model), np.random.default_rng(0))
