"""Functions of one feature. Every structured direction is a product of one to four of them."""

from collections.abc import Callable
from copy import copy
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from misspec.methods.adaptive.features import NOTHING, Feature, Features
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows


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
    BOWL = 12


# Each works in place on u = (feature - centre) * rate.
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
    Kind.BOWL: lambda u: np.subtract(u * u, 1, out=u),
}


class Shapes:
    """A growing table of shapes, each known by its position."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self.kind: list[int] = []
        self.feature: list[int] = []
        self.subject: list[int] = []
        self.centre: list[float] = []
        self.rate: list[float] = []

    def add(self, kind: Kind, feature: Feature, centre: Any = 0.0, rate: Any = 1.0) -> list[int]:
        """One shape for each centre and rate; returns their positions."""
        centres, rates = _listed(centre), _listed(rate)
        start, count = len(self.kind), max(len(centres), len(rates))
        self.kind += [int(kind)] * count
        self.feature += [feature.row] * count
        self.subject += [NOTHING if kind == Kind.ONE else feature.subject] * count
        self.centre += centres * (count // len(centres))
        self.rate += rates * (count // len(rates))
        return list(range(start, start + count))

    def on(self, features: Features) -> "Shapes":
        """The finished table, on other rows."""
        moved = copy(self)
        moved.features = features
        return moved

    def evaluator(self, factors: Ints) -> "Products":
        """Evaluate products, given as positions of shapes."""
        return Products(self.features.values, factors, *self.table)

    def evaluators(self, *products: Ints) -> Callable[[slice], list[Floats]]:
        """Evaluate several sets of products, and their common shapes only once."""
        used = np.unique(np.concatenate([factors.ravel() for factors in products]))
        evaluate = self.evaluator(used[:, None])
        multipliers = [_multiplier(used.searchsorted(factors)) for factors in products]

        def each(rows: slice) -> list[Floats]:
            values = evaluate(rows)
            return [multiply(values) for multiply in multipliers]

        return each

    def in_bins(self, shapes: Ints) -> Floats:
        """These shapes × the bins of their feature."""
        return Products(self._levels, shapes[:, None], *self.table)(ALL_ROWS)

    @cached_property
    def _levels(self) -> Floats:
        return np.array([feature.bins.levels for feature in self.features.all if feature.bins])

    @cached_property
    def table(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Read this only once all shapes are added."""
        kind, feature = np.array(self.kind), np.array(self.feature)
        return kind, feature, np.array(self.centre), np.array(self.rate)


def _listed(values: Any) -> list[float]:
    return [float(values)] if isinstance(values, int | float) else np.ravel(values).tolist()


class Products:
    """A function from rows to directions × rows. The last four arrays go by shape."""

    def __init__(
        self,
        features: Floats,
        factors: Ints,
        kind: Ints,
        feature: Ints,
        centre: Floats,
        rate: Floats,
    ) -> None:
        self.features = features
        # Sorted by kind, each kind's shapes are one run of rows, and take one NumPy call.
        used, position = np.unique(kind[factors] * len(kind) + factors, return_inverse=True)
        used, kinds = used % len(kind), used // len(kind)
        self._multiply = _multiplier(position.reshape(factors.shape))
        self.picked = feature[used]
        self.centres, self.rates = (v[used, None].astype(np.float32) for v in (centre, rate))
        self.runs = [(k, slice(*np.searchsorted(kinds, [k, k + 1]))) for k in set(kinds.tolist())]

    def __call__(self, rows: Rows) -> Floats:
        values = self.features[
            self.picked if isinstance(rows, slice) else self.picked[:, None], rows
        ]
        values -= self.centres
        values *= self.rates
        for code, run in self.runs:
            _APPLY[code](values[run])
        return self._multiply(values)


def distinct_rows(factors: Ints) -> tuple[Ints, Ints]:
    """The distinct rows, and each row's place among them."""
    keys = factors @ (factors.max() + 1) ** np.arange(factors.shape[1])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return factors[first], place


def _multiplier(position: Ints) -> Callable[[Floats], Floats]:
    """Map shapes × rows to products × rows. What long products share is formed once."""
    if position.shape[1] == 1:
        return lambda values: values.take(position[:, 0], axis=0)
    head_values: Callable[[Floats], Floats] = np.asarray
    head_of = position[:, 0]
    if position.shape[1] > 2:
        heads, head_of = distinct_rows(position[:, :-1])
        head_values = _multiplier(heads)

    def multiply(values: Floats) -> Floats:
        product = values.take(position[:, -1], axis=0)
        product *= head_values(values).take(head_of, axis=0)
        return product

    return multiply
