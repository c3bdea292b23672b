"""Each test from a model to its p-value. `spec_test` and the simulations run these steps."""

from typing import Any

from misspec.directions.split import split_sample
from misspec.directions.svm import learn_svm_direction
from misspec.errors import InputError
from misspec.inference.adaptive.explain import explained_verdict
from misspec.inference.adaptive.search import Search
from misspec.inference.quadratic import QuadraticTest
from misspec.inference.score import Score, score_direction
from misspec.inference.verdict import Verdict, bootstrap_verdict
from misspec.models.base import Fit, Model
from misspec.models.fitting import refit_on
from misspec.settings import METHOD_LABELS, SVM_METHODS, Settings, inferences_of


def choose_inference(method: str, inference: str | None) -> str:
    allowed = inferences_of(method)
    if inference is not None and inference not in allowed:
        raise InputError(
            f"The {METHOD_LABELS[method]} test takes inference={' or '.join(map(repr, allowed))}, "
            f"not {inference!r}."
        )
    return inference or allowed[0]


def svm_score(model: Model, fit: Fit, method: str, settings: Settings) -> Score:
    split = split_sample(fit.sample, settings.train_share, settings.seed)
    if settings.theta_from == "train":
        fit = refit_on(model, fit, split.train)
    direction = learn_svm_direction(fit, split.train, method, settings)
    values = direction.values(fit.sample.covariates.matrix(settings.standardize))
    return score_direction(fit, split.test, values)


def svm_verdict(score: Score, method: str, inference: str, settings: Settings) -> Verdict:
    if inference == "analytic":
        return Verdict(
            score.chi_square(settings.variance), score.analytic_pvalue(settings.variance)
        )
    return bootstrap_verdict(score.root_n_mean, score.draws(method, settings))


def run_test(
    model: Model,
    fit: Fit,
    method: str,
    inference: str,
    settings: Settings,
    learner: Any = None,
    explain: bool = True,
) -> Verdict:
    """With `explain` off, the adaptive test skips its findings."""
    if method in SVM_METHODS:
        return svm_verdict(svm_score(model, fit, method, settings), method, inference, settings)
    if method == "adaptive":
        search = Search(fit, settings)
        outcome = search.run(search.learn(learner), settings.n_boot)
        if not explain:
            return bootstrap_verdict(outcome.statistic, outcome.draws)
        return explained_verdict(outcome)
    test = QuadraticTest(fit, method, settings)
    return bootstrap_verdict(test.statistic, test.draws())
