"""What a repair did, as plain values."""

from dataclasses import asdict, dataclass
from typing import Any, Self

# An effect has moved if it did so by this share of itself, and of its interval's width.
MOVED_SHARE, MOVED_WIDTHS = 0.1, 0.25


@dataclass(frozen=True)
class Step:
    """One step of a repair: its `change` in words, and the `formula` and `family` after it.
    `error` is the mean squared error, or mean deviance, out of sample and on the outcome's own
    scale. `gain` is the share of the error before it that the step removed."""

    change: str
    formula: str
    family: str
    error: float
    gain: float


@dataclass(frozen=True)
class Effect:
    """`spread` is the variable's standard deviation, or the gap between its two values."""

    variable: str
    before: float
    after: float
    low: float
    high: float
    spread: float

    @property
    def has_moved(self) -> bool:
        least = max(MOVED_SHARE * abs(self.before), MOVED_WIDTHS * (self.high - self.low))
        return abs(self.after - self.before) > least


@dataclass(frozen=True)
class Account:
    """`start` is the user's model. `headroom` is the share of the error that boosted trees would
    still remove, if the last model is rejected."""

    start: Step
    start_pvalue: float
    steps: list[Step]
    pvalue: float
    effects: list[Effect]
    headroom: float | None
    is_full: bool
    # A negative binomial's deviance depends on this dispersion.
    alpha: float
    warnings: list[str]

    @property
    def last(self) -> Step:
        return self.steps[-1] if self.steps else self.start

    def to_dict(self) -> dict[str, Any]:
        return {"formula": self.last.formula, "family": self.last.family, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        parts: dict[str, Any] = {
            "start": Step(**stored["start"]),
            "steps": [Step(**step) for step in stored["steps"]],
            "effects": [Effect(**effect) for effect in stored["effects"]],
        }
        return cls(**{name: stored[name] for name in cls.__annotations__} | parts)
