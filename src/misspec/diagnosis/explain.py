"""Where and how much a model fails, from a test that can say."""

from dataclasses import replace

import numpy as np

from misspec.diagnosis.findings import Finding, Misfit
from misspec.diagnosis.influence import decisive_rows
from misspec.diagnosis.misfit import estimate_misfit
from misspec.diagnosis.ranking import MAX_FINDINGS, REPORTED_PVALUE, SIGNIFICANT, rank_findings
from misspec.diagnosis.scale import prefers_logarithm
from misspec.diagnosis.variance import ROWS, ResidualVariance
from misspec.methods.adaptive.method import Adaptive
from misspec.methods.adaptive.search import SearchResult
from misspec.methods.base import Method
from misspec.models.fit import Equation
from misspec.numerics.threads import side_by_side

CONFIRMING_DRAWS = 199
LOG_ADVICE = "Or model the logarithm of the outcome, which suits these data better."


@np.errstate(invalid="ignore")
def explain(test: Method) -> tuple[list[Finding], Misfit | None]:
    """With several equations, the misfit is that of the one with the most evidence."""
    if not isinstance(test, Adaptive):
        return [], None
    results = sorted(test.joint.live, key=lambda result: -result.by_key.max())
    leading = _variance_of(results[0])
    ranked, misfit = side_by_side(
        lambda: _findings(test, results, leading), lambda: estimate_misfit(results[0], leading)
    )
    findings, rows = ranked
    return findings, replace(misfit, rows=rows)


def _findings(
    test: Adaptive, results: list[SearchResult], leading: ResidualVariance
) -> tuple[list[Finding], list[int]]:
    """The findings, and the few rows that a rejection rests on, if it does."""
    joint = test.joint
    findings: list[Finding] = []
    rows: list[int] = []
    for result in results:
        if findings and joint.adjusted_pvalue(result.by_key.max()) > REPORTED_PVALUE:
            break
        variance = _variance_of(result) if findings else leading
        found, directions = rank_findings(result, joint, variance)
        if not findings and test.pvalue <= SIGNIFICANT and directions is not None:
            rows = decisive_rows(result.search.working, directions)
            rows = rows if rows and not _is_rejected_without(test, rows) else []
        # Equations are correlated, so one departure shows in the others too.
        named = [finding.variables for finding in findings]
        equation = result.search.fit.equation
        findings += [_placed(f, equation) for f in found if f.variables not in named]
    if prefers_logarithm(results[0].search.working.fit):
        findings[0] = replace(findings[0], advice=f"{findings[0].advice} {LOG_ADVICE}")
    return findings[:MAX_FINDINGS], rows


def _is_rejected_without(test: Adaptive, rows: list[int]) -> bool:
    """The projection stands in for a new fit."""
    fit = test.fit.take(np.flatnonzero(~np.isin(test.fit.sample.row, rows)))
    again = Adaptive(fit, test.settings.changed(n_boot=min(test.settings.n_boot, CONFIRMING_DRAWS)))
    again.learn()
    return again.pvalue <= SIGNIFICANT


def _variance_of(result: SearchResult) -> ResidualVariance:
    working = result.search.working
    is_same = working.factor is None and len(working.order) <= -ROWS.start
    return ResidualVariance(working.fit, working.projection if is_same else None)


def _placed(finding: Finding, equation: Equation) -> Finding:
    if equation.assumption:
        label = f"{equation.assumption} in `{finding.variables[0]}`"
        finding = replace(
            finding, label=label, kind="proportionality", term=None, advice=equation.advice
        )
    if not equation.place:
        return finding
    return replace(finding, label=f"{finding.label}, {equation.place}", equation=equation.place)
