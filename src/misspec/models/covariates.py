"""The variables that a test conditions on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.arrays import Floats, Ints, Rows, blocks, recode

# Rarer levels share one baseline, so a large factor cannot exhaust memory.
MAX_LEVEL_COLUMNS = 30
REDUNDANCY_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Variable:
    """A numeric variable, or a factor whose values are codes into `levels`."""

    name: str
    values: Floats | Ints
    levels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Column:
    """One column of the covariate matrix: `(raw - centre) / spread` is its standardised form."""

    variable: Variable
    level: int | None
    centre: float
    spread: float

    @property
    def label(self) -> str:
        if self.variable.levels is None or self.level is None:
            return self.variable.name
        return f"{self.variable.name}[{self.variable.levels[self.level]}]"

    def raw(self) -> Floats:
        values = self.variable.values
        return np.asarray(values if self.level is None else values == self.level, dtype=float)


@dataclass(frozen=True)
class Covariates:
    variables: tuple[Variable, ...]

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Self:
        return cls(tuple(_variable(name, values) for name, values in columns.items()))

    def take(self, rows: Rows) -> Self:
        return type(self)(tuple(replace(v, values=v.values[rows]) for v in self.variables))

    def to_columns(self) -> dict[str, Any]:
        return {
            v.name: v.values if v.levels is None else pd.Categorical.from_codes(v.values, v.levels)
            for v in self.variables
        }

    @property
    def columns(self) -> list[Column]:
        """The informative columns: no constants, and no linear combinations of earlier ones."""
        return self._informative[0]

    @property
    def standardized(self) -> Floats:
        """Rows × columns. Rows in different levels of a factor lie √2 apart, as is the root mean
        square distance along a standardised variable."""
        return self._informative[1]

    def matrix(self, standardize: bool) -> Floats:
        if standardize:
            return self.standardized
        return self.standardized * np.array([column.spread for column in self.columns])

    def has_more_cells_than(self, count: int) -> bool:
        """Whether the rows show more than `count` distinct combinations of values."""
        cells = None
        for variable in self.variables:
            if len(np.unique(variable.values[: 2 * count + 2])) > count:
                return True
            codes = np.unique(variable.values, return_inverse=True)[1]
            if cells is not None:
                codes = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
            cells = codes
            if cells.max() >= count:
                return True
        return count < 1

    @cached_property
    def _informative(self) -> tuple[list[Column], Floats]:
        columns = [column for variable in self.variables for column in _columns_of(variable)]
        rows = len(self.variables[0].values) if self.variables else 0
        transposed = np.empty((len(columns), rows))
        for target, column in zip(transposed, columns, strict=True):
            np.subtract(column.raw(), column.centre, out=target)
            target /= column.spread
        kept = _not_redundant(columns, transposed)
        if len(kept) < len(columns):
            transposed = transposed[kept]
        return [columns[j] for j in kept], transposed.T


def matrix_columns(matrix: Floats) -> Floats:
    """The columns as contiguous rows. Blocks keep the transposition inside the cache."""
    if matrix.flags.f_contiguous:
        return matrix.T
    columns = np.empty(matrix.shape[::-1])
    for block in blocks(len(matrix), 2048):
        columns[:, block] = matrix[block].T
    return columns


def _variable(name: str, values: Any) -> Variable:
    if values.dtype.kind in "fiub":
        return Variable(name, np.ascontiguousarray(values, dtype=float))
    if values.dtype.kind in "mM":
        series = pd.Series(values)
        return Variable(name, np.asarray((series - series.min()) / pd.Timedelta(days=1)))
    codes, levels = pd.factorize(values)
    return Variable(name, codes, tuple(str(level) for level in levels))


def _columns_of(variable: Variable) -> list[Column]:
    values = variable.values
    if variable.levels is None:
        low, high = values.min(), values.max()
        if high - low <= 4 * np.spacing(max(abs(low), abs(high))):
            return []
        return [Column(variable, None, float(values.mean()), float(values.std()))]
    codes = np.asarray(values, dtype=np.intp)
    level_of = np.zeros(codes.max() + 1, dtype=np.intp)
    by_appearance = recode(codes)
    level_of[by_appearance] = codes
    shares = np.bincount(by_appearance) / len(codes)
    if len(shares) == 1:
        return []
    if len(shares) == 2:
        return [Column(variable, int(level_of[1]), shares[1], np.sqrt(shares[0] * shares[1]))]
    commonest = np.argsort(-shares, kind="stable")[:MAX_LEVEL_COLUMNS]
    return [Column(variable, int(level_of[j]), shares[j], 1.0) for j in commonest]


def _not_redundant(columns: list[Column], transposed: Floats) -> list[int]:
    """Sweep the Gram matrix in order. A factor keeps all its levels if any adds something."""
    gram = transposed @ transposed.T
    original = np.diag(gram).copy()
    informative = set()
    for j, column in enumerate(columns):
        if gram[j, j] > REDUNDANCY_TOLERANCE * original[j]:
            informative.add(column.variable.name)
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return [j for j, column in enumerate(columns) if column.variable.name in informative]
