"""A design matrix, centred so that a covariate far from zero loses no precision."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.numerics.arrays import Flags, Floats, Rows, take
from misspec.numerics.projection import orthonormalize, scale_rows

# These columns of a design stay out of the index. Each has a number, such as a time.
Marks = dict[int, float]


class Design:
    """θ stays in the user's terms; `matrix` spans the same space as the user's columns."""

    def __init__(self, matrix: Floats, names: Sequence[str], is_own: bool = False) -> None:
        """A matrix that `is_own` is centred in place."""
        self.names = distinct_names(names)
        self.matrix = np.asarray(matrix, dtype=float)
        # The centred model's coefficients are `_to_centred @ theta`.
        self._to_centred = np.eye(len(self.names))
        self._means = np.zeros(len(self.names))
        head = self.matrix[:50]
        maybe = np.flatnonzero((head == head[:1]).all(axis=0) & head[:1].any(axis=0))
        constant = [j for j in maybe if (self.matrix[:, j] == head[0, j]).all()]
        if constant:
            self._means = means = self.matrix.mean(axis=0)
            means[constant] = head[0, constant]
            means[constant[0]] = 0
            self._to_centred[constant[0]] += means / head[0, constant[0]]
            is_writable = is_own and self.matrix.flags.writeable
            self.matrix = np.subtract(self.matrix, means, out=self.matrix if is_writable else None)

    def on(self, matrix: Floats) -> Self:
        """Other rows of the same columns, with the same centring. It works in place."""
        moved = copy(self)
        moved.matrix = np.require(matrix, float, "W")
        moved.matrix -= self._means
        return moved

    @property
    def raw(self) -> Floats:
        """The user's own columns."""
        return self.matrix @ self._to_centred

    def without_constant(self) -> tuple[Floats, list[str]]:
        """The columns for a model whose thresholds or baseline stand for the intercept."""
        varies = np.ptp(self.matrix, axis=0) > 0
        return self.raw[:, varies], np.array(self.names)[varies].tolist()

    def index(self, theta: Floats) -> Floats:
        return self.matrix @ (self._to_centred @ theta)

    def theta(self, centred: Floats) -> Floats:
        """The user's θ from coefficients on `matrix`."""
        return 2 * centred - self._to_centred @ centred

    def basis(self, rows: Rows, root_weights: Floats | None = None) -> tuple[Floats, Floats]:
        return orthonormalize(scale_rows(self.matrix[rows], take(root_weights, rows)))


@dataclass(frozen=True)
class Marked:
    """The columns that a family gives a job of their own, and where the others were."""

    columns: Floats
    names: list[str]
    values: Floats
    is_plain: Flags

    @classmethod
    def split(cls, design: Design, marks: Marks) -> tuple[Design, Self | None]:
        if not marks:
            return design, None
        is_plain, raw, names = (
            np.ones(len(design.names), dtype=bool),
            design.raw,
            np.array(design.names),
        )
        is_plain[list(marks)] = False
        values = np.array([marks[j] for j in sorted(marks)])
        marked = cls(raw[:, ~is_plain], names[~is_plain].tolist(), values, is_plain)
        return Design(raw[:, is_plain], names[is_plain].tolist()), marked


def distinct_names(names: Sequence[str]) -> list[str]:
    distinct: dict[str, None] = {}
    for name in map(str, names):
        while name in distinct:
            name += "'"
        distinct[name] = None
    return list(distinct)
