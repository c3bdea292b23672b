"""What the adaptive test reports about where, and how much, a model fails."""

from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Curve:
    """Mean residuals in bins, with pointwise 95% bands. `x` holds labels for a factor."""

    label: str
    x: list[float] | list[str]
    mean: list[float]
    low: list[float]
    high: list[float]


@dataclass(frozen=True)
class Finding:
    """One way in which the model fails.

    `pvalue` is adjusted for the whole search. `term` is something to add to the formula, if
    one term can mend this; `advice` says what to try in words. `share` is the part of the
    residual variance that the term explains, in sample.
    """

    label: str
    kind: str
    variables: list[str]
    pvalue: float
    term: str | None
    advice: str
    axis: str = field(default="", repr=False)
    curves: list[Curve] = field(default_factory=list, repr=False)
    # In a model with several equations, which.
    equation: str = ""
    share: float | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{**stored, "curves": [Curve(**curve) for curve in stored["curves"]]})


@dataclass(frozen=True)
class Check:
    """One further check. `size` is in the plain units that `summary` gives."""

    pvalue: float
    size: float
    summary: str
    variable: str | None = None
    # Empty unless the check found something.
    advice: str = ""


@dataclass(frozen=True)
class Quantiles:
    """Quantile residuals at these ranks, from 0, among this many rows."""

    rows: int
    ranks: list[int]
    values: list[float]


@dataclass(frozen=True)
class Misfit:
    """The share of residual variance that the found directions explain out of sample,
    with a 95% interval. `rows` are positions in the data, if the rejection rests on a few."""

    share: float
    low: float
    high: float
    rows: list[int] = field(default_factory=list)

    def __str__(self) -> str:
        digits = 1 if self.high >= 0.01 else 3
        share, low, high = (f"{value:.{digits}%}" for value in (self.share, self.low, self.high))
        if not float(share[:-1]):
            return (
                f"too little to measure out of sample, and at most {high} of the residual variance"
            )
        return f"{share} of the residual variance (95% interval {low} to {high})"
