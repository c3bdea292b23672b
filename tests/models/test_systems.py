"""Models with several residuals, against each package's own scores and information."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from misspec import InputError, spec_test
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.methods.adaptive.working import standardize_variance
from misspec.methods.procedure import run_test
from misspec.settings import Settings
from misspec.structure.stage import settled_fit
from misspec.study.files import load_fit, save_checked_fit

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def coxs_own_ties(monkeypatch):
    """The packages treat ties as Breslow or Efron do, even where we take the grouped model."""
    monkeypatch.setattr("misspec.models.survival.NEGLIGIBLE_BIAS", np.inf)


def table(n=800, seed=0):
    rng = np.random.default_rng(seed)
    x, z, w = rng.normal(size=(3, n))
    index, kept = 0.6 * x - 0.4 * z, rng.random(n) > expit(-1 + 0.5 * z)
    event, lost = rng.exponential(np.exp(-index)), rng.exponential(2, n)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "w": w,
            "g": rng.choice(list("ab"), n),
            "grade": 1 + np.digitize(index + rng.logistic(size=n), [-1, 0.2, 1.5]),
            "mode": np.argmax(np.c_[0 * x, index, z] + rng.gumbel(size=(n, 3)), axis=1),
            "visits": rng.poisson(np.exp(1 + 0.5 * index)) * kept,
            "claims": rng.poisson(np.exp(1 + 0.5 * index) * rng.gamma(2, 0.5, n)) * kept,
            "share": rng.beta(8 * expit(index), 8 * expit(-index)),
            "time": np.ceil(20 * np.minimum(event, lost)),
            "event": 1 * (event < lost),
            "entry": np.where(rng.random(n) < 0.3, 0.5, 0)
            * np.ceil(20 * np.minimum(event, lost))
            // 1,
        }
    )


def design(d):
    return sm.add_constant(d[["x", "z"]])


TIGHT = {"method": "bfgs", "maxiter": 2000, "gtol": 1e-8, "disp": 0}
FITS = {
    "ordered logit": lambda d: OrderedModel(d.grade, d[["x", "z"]], distr="logit").fit(**TIGHT),
    "ordered probit": lambda d: OrderedModel.from_formula(
        "grade ~ 0 + x + z", d, distr="probit"
    ).fit(**TIGHT),
    "multinomial": lambda d: smf.mnlogit("mode ~ x + z", d).fit(disp=0),
    "zip": lambda d: sm.ZeroInflatedPoisson(d.visits, design(d), design(d)).fit(**TIGHT),
    "zip probit": lambda d: sm.ZeroInflatedPoisson.from_formula(
        "visits ~ x + z", d, exog_infl=design(d), inflation="probit", offset=0.1 * d.x
    ).fit(**TIGHT),
    "zinb": lambda d: sm.ZeroInflatedNegativeBinomialP(d.claims, design(d), design(d)).fit(**TIGHT),
    "hurdle": lambda d: HurdleCountModel(d.visits, design(d)).fit(**TIGHT),
    "hurdle negbin": lambda d: HurdleCountModel(d.claims, design(d), dist="negbin").fit(**TIGHT),
    "beta": lambda d: BetaModel.from_formula(
        "share ~ x + z", d, exog_precision_formula="1 + w"
    ).fit(**TIGHT),
    "cox": lambda d: smf.phreg("time ~ x + z", d, status=d.event).fit(),
    "cox efron": lambda d: smf.phreg(
        "time ~ x + z", d, status=d.event, entry=d.entry, strata=d.g, ties="efron"
    ).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_the_packages_estimate_solves_our_equations(name, coxs_own_ties):
    """Building the model has also confirmed its log-likelihood."""
    model = build_model(Request(FITS[name](table())))
    assert model.scoring_step(model.start)[1] < 1e-4
    assert spec_test(FITS[name](table()), n_boot=99).pvalue > 0.01


@pytest.mark.parametrize("name", [name for name in FITS if "cox" not in name])
def test_scores_and_information_are_the_likelihoods_derivatives(name):
    model = build_model(Request(FITS[name](table(20_000))))
    predictors = model.predictors(model.start)
    scores, information = model.scores(predictors)
    for k, step in enumerate(1e-5 * np.eye(predictors.shape[1])):
        change = model.log_densities(predictors + step) - model.log_densities(predictors - step)
        np.testing.assert_allclose(scores[:, k], change / 2e-5, atol=1e-4)
    observed = scores.T @ scores / len(scores)
    scale = np.sqrt(np.outer(observed.diagonal(), observed.diagonal()))
    # The hurdle's counts are not quite the ones that were drawn.
    np.testing.assert_allclose(information.mean(axis=0) / scale, observed / scale, atol=0.12)


def score_statistic(fit, values):
    projection = fit.moments.projection(fit.moments.variance**-0.5)
    direction = projection.of_direction(values * np.sqrt(fit.moments.variance))
    residual = projection.of_residual(fit.moments.residual / np.sqrt(fit.moments.variance))
    return (direction @ residual) ** 2 / (direction @ direction)


def test_a_multinomial_score_is_the_score_test_in_the_larger_model():
    data = table()
    small = FITS["multinomial"](data)
    larger = smf.mnlogit("mode ~ x + z + I(x**2)", data)
    theta = np.vstack([small.params, [0, 0]]).T.ravel()
    score, information = larger.score(theta)[:-1], -larger.hessian(theta)[:-1, :-1]
    ours = score_statistic(settled_fit(build_model(Request(small))), data.x.to_numpy() ** 2)
    assert ours == pytest.approx(score @ np.linalg.solve(information, score), rel=1e-5)


@pytest.mark.parametrize("name", ["cox", "cox efron"])
def test_a_cox_score_is_the_score_test_in_the_larger_model(name, coxs_own_ties):
    data = table()
    small = FITS[name](data)
    given = {key: getattr(small.model, key) for key in ("status", "entry", "strata", "ties")}
    larger, theta = smf.phreg("time ~ x + z + I(x**2)", data, **given), np.append(small.params, 0)
    fit = settled_fit(build_model(Request(small)))
    score = larger.score(theta)
    assert fit.moments.residual @ data.x**2 == pytest.approx(score[-1], rel=1e-4)
    expected = score @ np.linalg.solve(-larger.hessian(theta), score)
    assert score_statistic(fit, data.x.to_numpy() ** 2) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("name", ["beta", "zip", "cox"])
def test_a_learner_sees_nothing_of_the_error_in_theta(name, coxs_own_ties):
    """That error ties each part of the rows to the others, and most of all under clusters."""
    working = standardize_variance(settled_fit(build_model(Request(FITS[name](table())))), 0)
    part, fit = working.parts[1], working.fit
    if name == "cox":
        lines = [np.ones(800), *(variable.values for variable in fit.sample.covariates.variables)]
        moves = np.column_stack(lines) * working.scale[:, None]
    else:
        moves = fit.moments.gradient * working.factor[:, None]
    left = working.projection_on(part).of_residual(moves[part])
    assert np.abs(left).max() < 1e-4 * np.abs(moves).max()


def test_lifelines_equals_the_formula(coxs_own_ties):
    lifelines = pytest.importorskip("lifelines")
    data = table().assign(weight=lambda d: 1 + (d.w > 0))
    options = {"entry_col": "entry", "strata": ["g"], "formula": "x + np.exp(z)"}
    for weights in (None, "weight"):
        # Without robust errors, lifelines takes whole weights as counts of subjects.
        options |= {"weights_col": weights, "robust": bool(weights)}
        fitted = lifelines.CoxPHFitter().fit(data, "time", "event", **options)
        ours = spec_test(
            "Surv(entry, time, event) ~ x + np.exp(z) + strata(g)",
            data,
            family="cox",
            weights=weights,
        )
        assert list(ours.theta.values()) == pytest.approx(list(fitted.params_), abs=1e-4)
        assert spec_test(fitted, data).statistic == pytest.approx(ours.statistic, abs=1e-3)
    fitted = lifelines.CoxPHFitter().fit(data[["time", "event", "x"]], "time", "event")
    with pytest.raises(InputError, match="log-likelihood"):
        spec_test(fitted, data.assign(x=data.x[::-1].to_numpy()))


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("ordered logit", "grade ~ x + z", "ordered_logit"),
        (
            "ordered probit",
            "C(word, levels=['low', 'fair', 'good', 'best']) ~ x + z",
            "ordered_probit",
        ),
        ("multinomial", "C(mode) ~ x + z", "multinomial"),
        ("zip", "visits ~ x + z", "zip"),
        ("zinb", "claims ~ x + z", "zinb"),
    ],
)
def test_a_formula_equals_the_packages_fit(name, formula, family):
    data = table().assign(word=lambda d: np.array(["low", "fair", "good", "best"])[d.grade - 1])
    ours, theirs = (
        spec_test(formula, data, family=family, n_boot=19),
        spec_test(FITS[name](data), n_boot=19),
    )
    assert ours.statistic == pytest.approx(theirs.statistic, abs=2e-3)


def test_scikit_learns_multinomial():
    data = table()
    fitted = LogisticRegression().fit(x := data[["x", "z"]], data["mode"])
    expected = spec_test("mode ~ x + z", data, family="multinomial", n_boot=19).statistic
    assert spec_test(fitted, x, data["mode"], n_boot=19).statistic == pytest.approx(
        expected, abs=1e-3
    )


def crossing_hazards(d, rng):
    return d.assign(time=rng.weibull(np.exp(0.3 * d.z)), event=1)


def shifting_odds(d, rng):
    cuts = np.array([-1.5, 0, 1.5]) * (1 + 0.3 * d.z.clip(-3, 3).to_numpy()[:, None])
    return d.assign(
        grade=np.sum((d.x + rng.logistic(size=len(d))).to_numpy()[:, None] > cuts, axis=1)
    )


def bent_category(d, rng):
    utility = np.c_[0 * d.x, d.x, 0.6 * d.z**2 - 1, -d.x] + rng.gumbel(size=(len(d), 4))
    return d.assign(mode=np.array(["bus", "car", "rail", "walk"])[utility.argmax(axis=1)])


def bent_zeros(d, rng):
    return d.assign(visits=rng.poisson(5, len(d)) * (rng.random(len(d)) > expit(d.z**2 - 2)))


def varying_precision(d, rng):
    return d.assign(share=rng.beta(*[4 * np.exp(0.5 * d.z)] * 2))


@pytest.mark.parametrize(
    ("change", "formula", "family", "label"),
    [
        (crossing_hazards, "Surv(time, event) ~ x + z", "cox", "non-proportional hazards in `z`"),
        (shifting_odds, "grade ~ x + z", "ordered_logit", "non-proportional odds in `z`"),
        (bent_category, "mode ~ x + z", "multinomial", "curvature in `z`, for category `rail`"),
        (bent_zeros, "visits ~ x + z", "hurdle", "curvature in `z`, in the zero equation"),
        (
            varying_precision,
            "share ~ x + z",
            "beta",
            "an omitted effect of `z`, in the precision equation",
        ),
    ],
)
def test_the_finding_says_which_equation(change, formula, family, label):
    result = spec_test(
        formula, change(table(), np.random.default_rng(1)), family=family, n_boot=199
    )
    assert (result.pvalue, result.findings[0].label) == (0.005, label)
    assert "<img" in result.to_html()


@pytest.mark.parametrize("name", ["ordered logit", "cox efron", "zinb"])
def test_the_stored_fit_and_search_give_the_same_numbers(name, tmp_path):
    model = build_model(Request(FITS[name](table(1000))))
    test = run_test("adaptive", model, fit := settled_fit(model), Settings(n_boot=19))
    save_checked_fit(*(paths := (tmp_path / "theta.json", tmp_path / "moments.parquet")), fit, {})
    stored = type(test)(load_fit(*paths), test.settings)
    stored.restore(test.learned())
    again = stored.recompute(None, test.replay())
    assert [stored.statistic, again.statistic] == pytest.approx([test.statistic] * 2, abs=1e-3)
    np.testing.assert_allclose(again.draws, test.draws, atol=2e-3)
    np.testing.assert_allclose(again.terms, test.terms()[0]["z"], atol=2e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("g ~ x", {"family": "ordered_logit"}, "no order.*levels="),
        ("x ~ z", {"family": "multinomial"}, "800 categories"),
        ("C(grade) ~ x", {}, "'multinomial' or 'ordered_logit'"),
        ("Surv(time, event) ~ x", {}, "family 'cox'"),
        ("time ~ x", {"family": "cox"}, "Surv"),
        ("share ~ x", {"family": "zip"}, "whole counts"),
        ("event ~ x", {"family": "beta"}, "strictly between"),
        ("grade ~ x", {"family": "ordered_logit", "method": "ocsvm"}, "one residual"),
    ],
)
def test_a_clear_error(formula, options, message):
    with pytest.raises(InputError, match=message):
        spec_test(formula, table(), **options)
