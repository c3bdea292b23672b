"""Where and how much a model fails, from a test that can say."""

from misspec.diagnosis.findings import Finding, Misfit
from misspec.diagnosis.misfit import estimate_misfit
from misspec.diagnosis.ranking import rank_findings
from misspec.methods.adaptive.method import Adaptive
from misspec.methods.base import Method


def explain(test: Method) -> tuple[list[Finding], Misfit | None]:
    if not isinstance(test, Adaptive):
        return [], None
    return rank_findings(test.outcome), estimate_misfit(test.outcome)
