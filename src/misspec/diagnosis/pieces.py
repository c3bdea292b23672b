"""Pieces of a formula with their values. Each works in patsy and formulaic, with missing values."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.models.covariates import Variable, quoted
from misspec.numerics.arrays import Floats

# A factor's commonest levels stand for it where a piece is only being judged.
MOST_LEVELS = 40


@dataclass(frozen=True)
class Piece:
    text: str
    # Rows × columns.
    values: Floats

    def __mul__(self, other: Self) -> Self:
        product = self.values[:, :, None] * other.values[:, None, :]
        return type(self)(f"{self.text}:{other.text}", product.reshape(len(product), -1))


@dataclass(frozen=True)
class Pieces:
    """Those of one variable."""

    variable: Variable

    @property
    def code(self) -> str:
        return quoted(self.variable.name) if self.variable.code is None else self.variable.code

    @property
    def x(self) -> Floats:
        return self.variable.values

    @property
    def is_measured(self) -> bool:
        return self.variable.levels is None and len(np.unique(self.x)) > 2

    def line(self) -> Piece:
        if self.variable.levels is not None:
            return self.factor()
        needs_wrapping = not self.code.isidentifier() and not self.code.startswith(
            ("Q(", "I(", "np.")
        )
        return _piece(f"I({self.code})" if needs_wrapping else self.code, self.x)

    def factor(self) -> Piece:
        levels, counts = np.unique(self.x, return_counts=True)
        shown = levels[np.argsort(-counts, kind="stable")][1:MOST_LEVELS]
        # A number that becomes a factor replaces its line, which would now be redundant.
        replaced = f" - {self.code}" if self.variable.levels is None else ""
        return Piece(f"C({self.code}){replaced}", 1.0 * (self.x[:, None] == shown))

    def log(self) -> Piece | None:
        if self.x.min() > 0:
            return _piece(f"np.log({self.code})", np.log(self.x))
        return _piece(f"np.log1p({self.code})", np.log1p(self.x)) if self.x.min() == 0 else None

    def power(self, power: int) -> Piece:
        """About a round number near the mean, where plain powers would be all but collinear."""
        if abs(self.x.mean()) < 20 * self.x.std():
            return _piece(f"I({self.code}**{power})", self.x**power)
        return self.centred_power(power)

    def centred_power(self, power: int) -> Piece:
        centre = self.rounded(float(self.x.mean()), 0)
        return _piece(f"I(({self._less(centre)})**{power})", (self.x - centre) ** power)

    def hinge(self, knot: float) -> Piece:
        knot = self.rounded(knot)
        return _piece(f"np.maximum({self._less(knot)}, 0)", np.maximum(self.x - knot, 0))

    def spline(self, knots: int) -> list[Piece]:
        """A broken line. Unlike bs(), it does not repeat the variable's own term."""
        places = np.quantile(self.x, np.arange(1, knots + 1) / (knots + 1), method="lower")
        return [self.hinge(knot) for knot in np.unique(places).tolist()]

    def wave(self, rate: float) -> list[Piece]:
        rate = float(f"{rate:.3g}")
        return [
            _piece(f"np.{name}({rate:g} * {self.code})", getattr(np, name)(rate * self.x))
            for name in ("sin", "cos")
        ]

    def step(self, cut: float, above: bool = True) -> Piece:
        """As a number. A comparison alone would be a factor, and NaN would count as a level."""
        cut = self.rounded(cut, 2)
        sign, values = (">", self.x > cut) if above else ("<=", self.x <= cut)
        return _piece(f"I(1 * ({self.code} {sign} {cut:.15g}))", values)

    def rounded(self, value: float, digits: int = 1) -> float:
        """To this many places below the spread's first digit."""
        return round(float(value), digits - int(np.floor(np.log10(self.x.std()))))

    def _less(self, value: float) -> str:
        return f"{self.code} {'-' if value >= 0 else '+'} {abs(value):.15g}"


def _piece(text: str, values: Floats) -> Piece:
    return Piece(text, np.asarray(values, dtype=float)[:, None])
