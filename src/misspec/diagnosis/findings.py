"""What the adaptive test reports about where, and how much, a model fails."""

from dataclasses import dataclass, field
from typing import Any, Self

# An effect has moved if it did so by this share of itself, and of its interval's width.
MOVED_SHARE, MOVED_WIDTHS = 0.1, 0.25
# In stored tables, this follows the name of an effect on the treated.
TREATED = " (on the treated)"


@dataclass(frozen=True)
class Curve:
    """Mean residuals in bins, with pointwise 95% bands. `x` holds labels for a factor."""

    label: str
    x: list[float] | list[str]
    mean: list[float]
    low: list[float]
    high: list[float]


@dataclass(frozen=True)
class Subgroup:
    """The `rows` that meet a `rule`, with their `predicted` and `observed` mean. The 95% interval
    from `low` to `high` is for their true mean, and allows for the search."""

    rule: str
    rows: int
    predicted: float
    observed: float
    low: float
    high: float

    @property
    def side(self) -> str:
        return "low" if self.predicted < self.observed else "high"


@dataclass(frozen=True)
class Reliability:
    """Observed against predicted means, with a band that holds for all bins together. For a
    quantile they are shares above it, which should be `level`."""

    curves: list[Curve]
    level: float | None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls([Curve(**curve) for curve in stored["curves"]], stored["level"])


@dataclass(frozen=True)
class Finding:
    """One way in which the model fails.

    Attributes
    ----------
    label, kind, variables
        It in words, its kind (such as "curvature", "interaction" or "link"), and the variables.
    pvalue
        It is adjusted for the whole search.
    term, advice, share
        What to add to the formula, if anything can say it; the same in words; and the part of the
        residual variance that it explains.
    size
        How far mending it would move the predictions, in the gap's units. Findings can overlap.
    subgroup
        The rows in which it shows best, where a short rule can say that.
    axis, curves, equation
        The residual curves that `plot` draws; and, in a model with several equations, which.
    """

    label: str
    kind: str
    variables: list[str]
    pvalue: float
    term: str | None
    advice: str
    axis: str = field(default="", repr=False)
    curves: list[Curve] = field(default_factory=list, repr=False)
    equation: str = ""
    share: float | None = None
    size: float | None = None
    subgroup: Subgroup | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        curves, subgroup = [Curve(**curve) for curve in stored["curves"]], stored.get("subgroup")
        return cls(**{**stored, "curves": curves, "subgroup": subgroup and Subgroup(**subgroup)})


@dataclass(frozen=True)
class Check:
    """One further check, apart from the test. `size` is in the units that `summary` gives,
    `variable` is the one at fault, and `advice` is empty unless the check found something.
    A check that tests each variable has their p-values in `by_variable`."""

    pvalue: float
    size: float
    summary: str
    variable: str | None = None
    advice: str = ""
    by_variable: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Quantiles:
    """Quantile residuals at these ranks, from 0, among this many rows."""

    rows: int
    ranks: list[int]
    values: list[float]


@dataclass(frozen=True)
class ResidualMap:
    """The mean residual near each of some places, in standard deviations of a residual."""

    names: list[str]
    in_degrees: bool
    east: list[float]
    north: list[float]
    residual: list[float]


@dataclass(frozen=True)
class Gap:
    """The root mean square distance from the model's mean to the true one.

    Attributes
    ----------
    estimate, low, high
        It in the outcome's units, and a one-sided 95% bound on each side.
    measure, is_in_points
        What is off, in words; and whether that is a probability, printed in percentage points.
    covers
        The departures for which `high` holds.
    is_wide
        Whether `high` is too large to rule out much.
    """

    estimate: float
    low: float
    high: float
    measure: str
    is_in_points: bool
    covers: str
    is_wide: bool


def relevance_of(gap: Gap | None, tolerance: float) -> str:
    if gap and gap.low > tolerance:
        return "exceeds"
    return "within" if gap and gap.high <= tolerance else "unsettled"


@dataclass(frozen=True)
class Misfit:
    """The squared gap as a share of the residual variance, with a 95% interval from `low` to
    `high`. `rows` are positions, if the rejection rests on a few."""

    share: float
    low: float
    high: float
    rows: list[int] = field(default_factory=list)

    def __str__(self) -> str:
        digits = 1 if self.high >= 0.01 else 3
        share, low, high = (f"{value:.{digits}%}" for value in (self.share, self.low, self.high))
        return f"{share} of the residual variance (95% interval {low} to {high})"


@dataclass(frozen=True)
class Effect:
    """`spread` is the variable's standard deviation, or the gap between its two values.
    `overlap` is the share of the rows that it is averaged over: those that can be compared."""

    variable: str
    before: float
    after: float
    low: float
    high: float
    spread: float
    overlap: float = 1.0
    is_on_treated: bool = False
    # A factor's level is compared with this one, and the effect may be on another scale.
    base: str = ""
    scale: str = ""

    @property
    def key(self) -> str:
        return self.variable + TREATED * self.is_on_treated

    @property
    def has_held(self) -> bool:
        """An effect that has neither held nor moved is too uncertain to say."""
        return abs(self.after - self.before) <= MOVED_SHARE * abs(self.before)

    @property
    def has_moved(self) -> bool:
        least = max(MOVED_SHARE * abs(self.before), MOVED_WIDTHS * (self.high - self.low))
        return abs(self.after - self.before) > least
