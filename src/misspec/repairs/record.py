"""What a repair did, as plain values."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from misspec.diagnosis.findings import Effect, Gap
from misspec.numerics.arrays import Floats

# A likelihood can be negative, so its loss is judged by exp(mean loss / 2).
PERPLEXITY = "perplexity"
STRATA = "(strata)"


def error_from(name: str, losses: Floats, weights: Floats) -> float:
    with np.errstate(all="ignore"):
        mean = np.average(losses, weights=weights)
        error = float(np.exp(mean / 2) if name == PERPLEXITY else mean)
    return error if np.isfinite(error) else np.inf


@dataclass(frozen=True)
class Step:
    """One step of a repair: its `change` in words, and the `formula` and `family` after it.
    `error` is the model's own loss, out of sample and on the outcome's own scale.
    `gain` is the share of the error before it that the step removed."""

    change: str
    formula: str
    family: str
    error: float
    gain: float
    # It was taken for the sake of this variable's effect, or of `STRATA`, and so need not gain.
    moves: str = ""
    # This says how it changes what an effect means, if it does.
    meaning: str = ""


@dataclass(frozen=True)
class Confirmation:
    """The repaired model's test, and its `gain`, on `rows` that the search never saw."""

    rows: int
    pvalue: float | None
    gain: float


@dataclass(frozen=True)
class Account:
    """`start` is the user's model. `headroom` is the share of the error that boosted trees would
    still remove, if the last model is rejected."""

    start: Step
    start_pvalue: float | None
    steps: list[Step]
    pvalue: float | None
    effects: list[Effect]
    headroom: float | None
    is_full: bool
    # A negative binomial's deviance depends on this dispersion.
    alpha: float
    warnings: list[str]
    on_treated: list[Effect] = field(default_factory=list)
    # The data give no effect of these variables, for these reasons.
    withheld: dict[str, str] = field(default_factory=dict)
    # Unless the model is a GLM, its error has this name, and its effects are on this.
    loss: str = ""
    effects_on: str = ""
    confirmation: Confirmation | None = None
    # This gap remains.
    gap: Gap | None = None
    # Each named effect has its estimate under a flexible mean as `after`.
    named: list[Effect] = field(default_factory=list)
    # The findings and the further checks offer these changes, which no step has made.
    offers: list[str] = field(default_factory=list)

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
            "on_treated": [Effect(**effect) for effect in stored.get("on_treated", ())],
            "named": [Effect(**effect) for effect in stored.get("named", ())],
            "confirmation": stored.get("confirmation") and Confirmation(**stored["confirmation"]),
            "gap": stored.get("gap") and Gap(**stored["gap"]),
        }
        return cls(**{name: stored[name] for name in cls.__annotations__ if name in stored} | parts)
