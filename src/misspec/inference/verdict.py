"""What any test concludes."""

from dataclasses import dataclass, field

from misspec.arrays import Floats
from misspec.inference.findings import Finding, Misfit
from misspec.inference.multipliers import bootstrap_pvalue


@dataclass(frozen=True)
class Verdict:
    statistic: float
    pvalue: float
    draws: Floats | None = None
    findings: list[Finding] = field(default_factory=list)
    misfit: Misfit | None = None


def bootstrap_verdict(statistic: float, draws: Floats) -> Verdict:
    return Verdict(statistic, bootstrap_pvalue(statistic, draws), draws)
