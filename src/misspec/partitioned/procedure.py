"""Every pass in turn, in one process. The workflow runs the same steps as jobs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from misspec.diagnosis.concluding import conclusion_of, policy_of
from misspec.diagnosis.explain import Explanation
from misspec.diagnosis.findings import Gap
from misspec.diagnosis.gap.measure import check_tolerance
from misspec.diagnosis.verdict import Conclusion, FitSummary
from misspec.methods.table import DEFAULT_METHOD, METHODS
from misspec.numerics.threads import own_threads
from misspec.partitioned.adaptive import SummedAdaptive
from misspec.partitioned.description import Description, plan_description
from misspec.partitioned.estimate import gradient_sums, step
from misspec.partitioned.fitted import Fitted
from misspec.partitioned.method import SummedEvidence, SummedTest, summed_test
from misspec.partitioned.related import settled_template
from misspec.partitioned.source import Source, check_columns
from misspec.partitioned.survey import survey_pieces
from misspec.partitioned.template import Batch
from misspec.settings import Settings
from misspec.tables.store import Arrays

Progress = Callable[[str], object]


def fit_in_batches(source: Source, progress: Progress, tolerance: float | None = None) -> Fitted:
    pieces = source.partitions.pieces
    progress("Drawing a sample")
    check_columns(source)
    template, estimate = settled_template(source, survey_pieces(source, pieces))
    check_tolerance(template.model, tolerance)
    while not estimate.is_final:
        progress(f"Fitting the model: pass {estimate.steps + 1}")
        sums = template.add_up(
            partial(gradient_sums, template, estimate), estimate.theta, pieces
        ).sums
        estimate = step(template, estimate, sums)
    return Fitted(template, estimate, sums)


def _over_all_rows(fitted: Fitted, function: Callable[[Batch], Arrays]) -> Arrays:
    template = fitted.template
    return template.add_up(function, fitted.estimate.theta, template.source.partitions.pieces).sums


def _run(test: SummedTest, learner: Any, progress: Progress) -> tuple[SummedEvidence, Explanation]:
    fitted = test.fitted
    progress("Learning where to look")
    plan = test.learn(learner)
    progress(f"Testing {fitted.rows:,} rows")
    outcome = test.conclude(plan, sums := _over_all_rows(fitted, test.summing(plan)))
    evidence = SummedEvidence(test, outcome.statistic, outcome.draws, outcome.analytic)
    if not isinstance(test, SummedAdaptive):
        return evidence, Explanation()
    progress("Describing the result")
    description = Description(test, plan_description(test, plan, sums))
    sums = _over_all_rows(fitted, description.sums)
    return evidence, description.explanation(sums, evidence.pvalue)


@own_threads()
def _searched_gap(fitted: Fitted, seed: int) -> Gap | None:
    found = _run(SummedAdaptive(fitted, Settings(seed=seed)), None, lambda step: None)
    return conclusion_of(*found, "bootstrap", None, policy_of(DEFAULT_METHOD)).gap


@own_threads()
def check_in_batches(
    source: Source,
    method: str,
    inference: str,
    settings: Settings,
    learner: Any,
    progress: Progress,
    tolerance: float | None,
) -> tuple[FitSummary, Conclusion]:
    fitted = fit_in_batches(source, progress, tolerance)
    evidence, explained = _run(summed_test(method)(fitted, settings), learner, progress)
    found = conclusion_of(evidence, explained, inference, tolerance, policy_of(method))
    if not METHODS[method].explains:
        found = replace(found, _gap=partial(_searched_gap, fitted, settings.seed))
    return FitSummary.from_fit(fitted.record), found
