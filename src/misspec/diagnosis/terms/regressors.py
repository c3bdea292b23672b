"""A formula's terms, with their values. Each works in patsy and formulaic, with missing values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from misspec.formula_code import NO_CODE, Code, filled, quoted
from misspec.models.covariates import Variable
from misspec.numerics.arrays import Floats

# A factor's commonest levels stand for it where a term is only being judged.
MOST_LEVELS = 40
ROUNDING_SHARE = 0.015

# These hold some rows' values, by variable.
Columns = Mapping[Any, Any]


def roundest(low: float, high: float) -> float:
    """The number between them, the lower included, that has the fewest digits."""
    top, middle = int(np.floor(np.log10(max(abs(low), abs(high), 1e-300)))) + 1, (low + high) / 2
    for step in (factor * 10.0**power for power in range(top, top - 16, -1) for factor in (1, 0.5)):
        near = (float(f"{step * way(middle / step):.15g}") + 0.0 for way in (np.round, np.floor))
        if (found := next((value for value in near if low <= value < high), None)) is not None:
            return found
    return float(low)


@dataclass(frozen=True)
class Term:
    code: Code
    compute: Callable[[Columns], Floats]
    # A term that stays out of the index has its number here.
    mark: float | None = None

    def on(self, columns: Columns) -> Floats:
        """Rows × columns."""
        values = np.asarray(self.compute(columns), dtype=float)
        return values.reshape(len(values), -1)

    def __mul__(self, other: Self) -> Self:
        def compute(columns: Columns) -> Floats:
            return self.on(columns)[:, :, None] * other.on(columns)[:, None, :]

        return type(self)(filled("{}:{}", self.code, other.code), compute)


@dataclass(frozen=True)
class Regressor:
    """One variable or a function of it, from which terms are made. Knots come from `x`."""

    code: Code
    x: Floats
    read: Callable[[Columns], Floats]
    is_factor: bool = False
    # The user's formula spells its main effect so, if it has one.
    spelling: Code = NO_CODE

    @classmethod
    def of(cls, variable: Variable) -> Self:
        code = quoted(variable.name) if variable.code is None else variable.code
        is_factor = variable.levels is not None
        return cls(code, variable.values, lambda columns: columns[variable.name], is_factor)

    @cached_property
    def levels(self) -> Floats:
        return np.unique(self.x)

    @cached_property
    def counts(self) -> Floats:
        return np.unique(self.x, return_counts=True)[1]

    @cached_property
    def spread(self) -> float:
        return float(self.x.std())

    @property
    def is_measured(self) -> bool:
        return not self.is_factor and len(self.levels) > 2

    def line(self) -> Term:
        """Its main effect."""
        if self.is_factor:
            return Term(self.spelling or self.factor().code, self.factor().compute)
        is_term = self.code.isidentifier() or self.code.startswith(("Q(", "I(", "np."))
        own = self.code if is_term else filled("I({})", self.code)
        return Term(self.spelling or own, self.read)

    def factor(self) -> Term:
        """A value that these rows lack counts as the nearest that they have."""
        shown, between = np.argsort(-self.counts, kind="stable")[1:MOST_LEVELS], self.between
        return self._term(
            filled("C({})", self.code), lambda x: between.searchsorted(x)[:, None] == shown
        )

    def logged(self) -> Self | None:
        if self.levels[0] < 0:
            return None
        log = np.log if self.levels[0] > 0 else np.log1p
        code = filled("np.log({})" if log is np.log else "np.log1p({})", self.code)
        return type(self)(code, log(self.x), lambda columns: log(self.read(columns)))

    def power(self, power: int) -> Term:
        """About a round number near the mean, where plain powers would be all but collinear."""
        is_far = abs(self.x.mean()) >= 20 * self.spread
        centre = self.rounded(float(self.x.mean()), 0) if is_far else 0
        base = filled("({})", self._less(centre)) if is_far else self.code
        return self._term(
            filled("I({}**{})", base, power),
            lambda x: (x - centre) ** 2 * (x - centre) ** (power - 2),
        )

    def hinge(self, knot: float) -> Term:
        knot = self.rounded(knot)
        return self._term(
            filled("np.maximum({}, 0)", self._less(knot)), lambda x: np.maximum(x - knot, 0)
        )

    def spline(self, df: int) -> Term:
        """A natural cubic spline, which holds the line. Both engines place its knots so."""
        knots = (np.quantile(self.levels, np.linspace(0, 1, df + 1)) - self.levels[0]) / self.spread

        def compute(x: Floats) -> Floats:
            u = (x - self.levels[0]) / self.spread
            past = np.maximum(u - knots[:, None], 0)
            cubes = past * past * past
            bends = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1, None])
            return np.vstack([u, bends[:-1] - bends[-1]]).T

        return self._term(filled("cr({}, df={}, constraints={})", self.code, df, "center"), compute)

    def wave(self, rate: float) -> list[Term]:
        rate = float(f"{rate:.3g}")
        return [
            self._term(filled("np.sin({:g} * {})", rate, self.code), lambda x: np.sin(rate * x)),
            self._term(filled("np.cos({:g} * {})", rate, self.code), lambda x: np.cos(rate * x)),
        ]

    def step(self, cut: float, above: bool = True) -> Term:
        """It is a number, since a comparison would be a factor in which NaN counts as a level."""
        cut, sign = self.rounded(cut, 2), Code(">" if above else "<=")
        if 0 < (place := int(np.searchsorted(self.levels, cut, "right"))) < len(self.levels):
            cut = min(
                cut, roundest(*self.levels[place - 1 : place + 1]), key=lambda c: len(f"{c:.15g}")
            )
        code = filled("I(1 * ({} {} {:.15g}))", self.code, sign, cut)
        return self._term(code, lambda x: (x > cut) == above)

    @cached_property
    def between(self) -> Floats:
        return (self.levels[1:] + self.levels[:-1]) / 2

    def places(self, count: int) -> list[int]:
        """Positions among the levels, but the last, near evenly spaced quantiles."""
        ranks = len(self.x) * np.arange(1, count + 1) / (count + 1)
        places = np.searchsorted(self.counts.cumsum(), ranks).clip(max=len(self.levels) - 2)
        return np.unique(places).tolist()

    def round_near(self, place: int) -> float:
        """The roundest number that moves few rows to the other side of this level."""
        below = self.counts.cumsum()
        near = np.flatnonzero(np.abs(below - below[place]) <= ROUNDING_SHARE * len(self.x))
        return roundest(self.levels[near[0]], self.levels[min(near[-1] + 1, len(self.levels) - 1)])

    def rounded(self, value: float, digits: int = 1) -> float:
        """To this many places below the spread's first digit."""
        return round(float(value), digits - int(np.floor(np.log10(self.spread))))

    def _less(self, value: float) -> Code:
        return filled("{} - {:.15g}" if value >= 0 else "{} + {:.15g}", self.code, abs(value))

    def _term(self, code: Code, function: Callable[[Floats], Floats]) -> Term:
        return Term(code, lambda columns: function(self.read(columns)))
