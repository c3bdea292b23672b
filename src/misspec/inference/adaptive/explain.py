"""The adaptive test's verdict, with where and how much."""

from misspec.inference.adaptive.misfit import estimate_misfit
from misspec.inference.adaptive.ranking import rank_findings
from misspec.inference.adaptive.search import Outcome
from misspec.inference.verdict import Verdict


def explained_verdict(outcome: Outcome) -> Verdict:
    findings, misfit = rank_findings(outcome), estimate_misfit(outcome)
    return Verdict(outcome.statistic, outcome.pvalue, outcome.draws, findings, misfit)
