"""Why a verdict may be unsound, and which verdicts that concerns."""

from dataclasses import dataclass
from typing import Literal

from misspec.settings import LEVEL

Concern = Literal["narrow rejection", "rejection", "pass", "either"]
# Where a test's size is only somewhat too large, a p-value this small still rejects at the level.
CLEAR_REJECTION = 0.01
# A doubt withholds a p-value above the first number, up to the second.
WITHHELD: dict[Concern, tuple[float, float]] = {
    "narrow rejection": (CLEAR_REJECTION, LEVEL),
    "rejection": (-1, LEVEL),
    "pass": (LEVEL, 1),
    "either": (-1, 1),
}
RECALIBRATE = "`power_analysis` recalibrates the p-value for these data. Use at least 99 draws."


@dataclass(frozen=True)
class Doubt:
    cause: str
    # This says what settles it.
    remedy: str = RECALIBRATE
    concerns: Concern = "narrow rejection"

    def withholds(self, pvalue: float) -> bool:
        low, high = WITHHELD[self.concerns]
        return low < pvalue <= high

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


# A plain warning cannot change the verdict.
Caution = str | Doubt
