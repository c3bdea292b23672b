"""Functions of one source. Every structured direction is a product of one to four of them."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from misspec.methods.adaptive.sources import NOTHING, Source, Sources
from misspec.numerics.arrays import Floats, Ints, Rows


class Kind(IntEnum):
    """Stored results refer to these numbers, so a kind keeps its number and meaning for good."""

    ONE = 0
    LINEAR = 1
    SQUARE = 2
    CUBE = 3
    LOG = 4
    HINGE = 5
    STEP = 6
    RAMP = 7
    BUMP = 8
    WAVE = 9
    SOFT = 10
    JUMP = 11


# Each works in place on u = (source - centre) * rate.
_APPLY: dict[int, Callable[[Any], object]] = {
    Kind.ONE: lambda u: u.fill(1),
    Kind.LINEAR: lambda u: u,
    Kind.SQUARE: lambda u: np.square(u, out=u),
    Kind.CUBE: lambda u: np.multiply(u, u * u, out=u),
    Kind.LOG: lambda u: np.log(np.maximum(u, 1e-6, out=u), out=u),
    Kind.HINGE: lambda u: np.maximum(u, 0, out=u),
    Kind.STEP: lambda u: np.greater(u, 0, out=u),
    Kind.RAMP: lambda u: np.clip(u, 0, 1, out=u),
    Kind.BUMP: lambda u: np.exp(np.maximum(-u * u, -20, out=u), out=u),
    Kind.WAVE: lambda u: np.sin(u, out=u),
    Kind.SOFT: lambda u: np.tanh(u, out=u),
    Kind.JUMP: lambda u: np.subtract(np.sign(u), np.tanh(u), out=u),
}


class Shapes:
    """A growing table of shapes, each known by its position."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.kind: list[int] = []
        self.source: list[int] = []
        self.subject: list[int] = []
        self.centre: list[float] = []
        self.rate: list[float] = []

    def add(self, kind: Kind, source: Source, centre: Any = 0.0, rate: Any = 1.0) -> list[int]:
        """One shape for each centre and rate; returns their positions."""
        centres, rates = np.ravel(centre).tolist(), np.ravel(rate).tolist()
        start, count = len(self.kind), max(len(centres), len(rates))
        self.kind += [kind] * count
        self.source += [source.row] * count
        self.subject += [NOTHING if kind == Kind.ONE else source.subject] * count
        self.centre += centres * (count // len(centres))
        self.rate += rates * (count // len(rates))
        return list(range(start, start + count))

    def evaluator(self, factors: Ints) -> Callable[[Rows], Floats]:
        """A function from rows to directions × rows, for products given as shape positions."""
        return evaluator(
            self.sources.values, factors, self.kind, self.source, self.centre, self.rate
        )


def evaluator(
    sources: Floats, factors: Ints, kind: Any, source: Any, centre: Any, rate: Any
) -> Callable[[Rows], Floats]:
    """The last four hold one value for each shape."""
    # Sorted by kind, each kind's shapes are one run of rows, and take one NumPy call.
    kinds = np.array([kind[shape] for shape in factors.ravel()])
    used, first, position = np.unique(
        kinds * len(kind) + factors.ravel(), return_index=True, return_inverse=True
    )
    used, kinds, position = used % len(kind), kinds[first], position.reshape(factors.shape)
    picked = np.array([source[shape] for shape in used])
    centres = np.array([centre[shape] for shape in used], dtype=np.float32)[:, None]
    rates = np.array([rate[shape] for shape in used], dtype=np.float32)[:, None]
    runs = [(k, slice(*np.searchsorted(kinds, [k, k + 1]))) for k in np.unique(kinds)]

    def evaluate(rows: Rows) -> Floats:
        values = sources[:, rows][picked]
        values -= centres
        values *= rates
        for code, run in runs:
            _APPLY[code](values[run])
        product = values[position[:, 0]]
        for further in position.T[1:]:
            product *= values[further]
        return product

    return evaluate
