"""The one rule for whether a p-value is given.

Under two readings it is the larger one, if both reject or both pass. A doubt then withholds the
verdicts that it concerns. The paper's tests have no measured margin, so any doubt withholds theirs,
unless the user has asked for the published form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from misspec.diagnosis.findings import Gap
from misspec.doubts import Doubt
from misspec.settings import LEVEL

# The default test follows the first, and the paper's tests one of the others.
Policy = Literal["by concern", "any doubt", "published"]
STANDS = "The verdict stands all the same."


@dataclass(frozen=True)
class Retest:
    """The test under a second reading. The fields are those of its `Reading`, and its results."""

    cause: str
    remedy: str
    first: str
    second: str
    pvalue: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Decision:
    pvalue: float | None
    withheld: str | None
    notes: list[str]
    warnings: list[str]


def decide(
    own: float, doubts: Sequence[Doubt], retests: Sequence[Retest], policy: Policy
) -> Decision:
    if policy == "published":
        return Decision(own, None, [], [str(doubt) for doubt in doubts])
    pvalue = max([own, *(retest.pvalue for retest in retests)])
    reasons = [_disagreement(own, r) for r in retests if (r.pvalue <= LEVEL) != (own <= LEVEL)]
    if not reasons:
        reasons = [str(d) for d in doubts if policy == "any doubt" or d.withholds(pvalue)]
    if reasons:
        return Decision(None, " ".join(reasons), [], [])
    notes = [
        f"{r.cause} The verdict is the same {r.first} and {r.second}, and the p-value is the "
        "larger one."
        for r in retests
    ]
    return Decision(pvalue, None, notes, [f"{doubt.cause} {STANDS}" for doubt in doubts])


def _disagreement(own: float, retest: Retest) -> str:
    rejected, passed = (retest.first, retest.second)[:: 1 if own <= LEVEL else -1]
    return (
        f"{retest.cause} The model is rejected {rejected} (p = {min(own, retest.pvalue):.3f}), "
        f"but not {passed} (p = {max(own, retest.pvalue):.3f}). {retest.remedy}"
    )


def widened(gap: Gap, retests: Sequence[Retest]) -> Gap:
    """With bounds that hold under every reading."""
    lows = [gap.low, *(r.low for r in retests if r.low is not None)]
    highs = [gap.high, *(r.high for r in retests if r.high is not None)]
    return replace(gap, low=min(lows), high=max(highs))
