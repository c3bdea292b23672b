"""Where and how much a model fails, from a test that can say."""

from dataclasses import replace

from misspec.diagnosis.findings import Finding, Misfit
from misspec.diagnosis.misfit import estimate_misfit
from misspec.diagnosis.ranking import MAX_FINDINGS, REPORTED_PVALUE, rank_findings
from misspec.methods.adaptive.method import Adaptive
from misspec.methods.base import Method
from misspec.models.base import Equation


def explain(test: Method) -> tuple[list[Finding], Misfit | None]:
    """With several equations, the misfit is that of the one with the most evidence."""
    if not isinstance(test, Adaptive):
        return [], None
    joint = test.joint
    outcomes = sorted(joint.live, key=lambda outcome: -outcome.by_key.max())
    findings: list[Finding] = []
    for outcome in outcomes:
        if findings and joint.adjusted_pvalue(outcome.by_key.max()) > REPORTED_PVALUE:
            break
        # Equations are correlated, so one departure echoes in the others.
        named = [finding.variables for finding in findings]
        found = (f for f in rank_findings(outcome, joint) if f.variables not in named)
        findings += [_placed(finding, outcome.search.fit.equation) for finding in found]
    return findings[:MAX_FINDINGS], estimate_misfit(outcomes[0])


def _placed(finding: Finding, equation: Equation) -> Finding:
    if equation.assumption:
        label = f"{equation.assumption} in `{finding.variables[0]}`"
        finding = replace(
            finding, label=label, kind="proportionality", term=None, advice=equation.advice
        )
    if not equation.place:
        return finding
    return replace(finding, label=f"{finding.label}, {equation.place}", equation=equation.place)
