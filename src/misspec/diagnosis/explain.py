"""Where and how much a model fails, from a test that can say."""

from dataclasses import dataclass, field, replace

import numpy as np

from misspec.diagnosis.findings import Finding, Gap, Misfit
from misspec.diagnosis.gap.measure import Gauge, Measured, gap_of, has_size
from misspec.diagnosis.gap.probes import margin_of
from misspec.diagnosis.influence import decisive_rows
from misspec.diagnosis.prediction_wording import MOST_NAMED_ROWS, impossible_finding
from misspec.diagnosis.ranking import MAX_FINDINGS, REPORTED_PVALUE, SIGNIFICANT, rank_findings
from misspec.diagnosis.scale import prefers_logarithm
from misspec.methods.adaptive.method import Adaptive
from misspec.methods.base import Method, bootstrap_pvalue
from misspec.models.fit import Fit
from misspec.numerics.threads import thread_map

CONFIRMING_DRAWS = 199
LOG_ADVICE = "Or model the logarithm of the outcome, which suits these data better."


@dataclass(frozen=True)
class Explanation:
    findings: list[Finding] = field(default_factory=list)
    gap: Gap | None = None
    misfit: Misfit | None = None
    # The gap rests on these, by the equation's number.
    measured: dict[int, Measured] = field(default_factory=dict)


@np.errstate(invalid="ignore")
def explain(test: Method) -> Explanation:
    if not isinstance(test, Adaptive):
        return Explanation()
    live = {k: result for k, result in enumerate(test.joint.results) if result.bayes_factors}
    gauges = dict(zip(live, thread_map(Gauge, live.values()), strict=True))
    findings, rows = _findings(test, sorted(gauges.values(), key=lambda g: -g.result.by_key.max()))
    sized = [k for k, result in live.items() if has_size(result.search.fit)]
    if not sized:
        return Explanation(findings)
    # The strongest equation stands for the whole statistic.
    best, margin = max(live, key=lambda k: live[k].statistic), margin_of(test.joint)
    each = thread_map(lambda k: gauges[k].measure(margin * (k == best)), sized)
    measured = dict(zip(sized, each, strict=True))
    gap, misfit = gap_of(test.fit, list(measured.values()), test.pvalue <= SIGNIFICANT)
    findings = [within_gap(finding, gap, misfit) for finding in findings]
    return Explanation(findings, gap, replace(misfit, rows=rows), measured)


def within_gap(finding: Finding, gap: Gap, misfit: Misfit) -> Finding:
    """A finding's own size holds the luck of its choice, which the gap allows for."""
    if finding.size is None or finding.size <= gap.estimate:
        return finding
    return replace(finding, size=gap.estimate, share=misfit.share)


def _findings(test: Adaptive, gauges: list[Gauge]) -> tuple[list[Finding], list[int]]:
    """The findings, and the few rows that a rejection rests on, if it does."""
    joint = test.joint
    findings: list[Finding] = []
    rows: list[int] = []
    for gauge in gauges:
        result, search = gauge.result, gauge.result.search
        if findings and joint.adjusted_pvalue(result.by_key.max()) > REPORTED_PVALUE:
            break
        found, directions = rank_findings(result, joint, gauge)
        if not findings and _is_rejected(test) and directions is not None:
            rows = decisive_rows(search.working, directions)
            rows = rows if rows and not _is_rejected_without(test, rows) else []
        # Equations are correlated, so one departure shows in the others too.
        named = [finding.variables for finding in findings]
        found = [finding for finding in found if finding.variables not in named]
        findings += [placed(finding, search.fit, gauge.scale.noise) for finding in found]
    if impossible := test.fit.about.impossible:
        others = [finding for finding in findings if finding.pvalue <= REPORTED_PVALUE]
        numbers = ", ".join(str(row + 1) for row in impossible[:MOST_NAMED_ROWS])
        where = f"data row{'s' * (len(impossible) > 1)} {numbers}"
        findings = [impossible_finding(len(impossible), where, test.pvalue), *others]
    elif not test.fit.traits.is_fixed and prefers_logarithm(gauges[0].result.search.working.fit):
        findings[0] = replace(findings[0], advice=f"{findings[0].advice} {LOG_ADVICE}")
    return findings[:MAX_FINDINGS], rows


def _is_rejected(test: Adaptive) -> bool:
    """By the search, and not by an impossible outcome alone."""
    return bootstrap_pvalue(test.statistic, test.draws) <= SIGNIFICANT


def _is_rejected_without(test: Adaptive, rows: list[int]) -> bool:
    """The projection stands in for a new fit."""
    fit = test.fit.take(np.flatnonzero(~np.isin(test.fit.sample.row, rows)))
    again = Adaptive(fit, test.settings.changed(n_boot=min(test.settings.n_boot, CONFIRMING_DRAWS)))
    again.learn()
    return _is_rejected(again)


def placed(finding: Finding, fit: Fit, noise: float) -> Finding:
    equation = fit.equation
    if has_size(fit):
        finding = replace(finding, size=noise * (finding.share or 0) ** 0.5)
    if equation.assumption:
        label = f"{equation.assumption} in `{finding.variables[0]}`"
        finding = replace(
            finding,
            label=label,
            kind="proportionality",
            term=None,
            advice=equation.advice_on(finding.variables[0]),
        )
    if not equation.place:
        return finding
    return replace(finding, label=f"{finding.label}, {equation.place}", equation=equation.place)
