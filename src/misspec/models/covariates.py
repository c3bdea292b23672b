"""The variables that a test conditions on."""

import keyword
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.numerics.arrays import Floats, Ints, Rows, blocks

# Rarer levels share one baseline, so a large factor cannot exhaust memory.
MAX_LEVEL_COLUMNS = 30
REDUNDANCY_TOLERANCE = 1e-11
# A spread this small beside the mean is rounding in the mean itself.
CONSTANT_TOLERANCE = 2e-15


@dataclass(frozen=True)
class Variable:
    """A numeric variable, or a factor whose values are codes into `levels`."""

    name: str
    values: Floats | Ints
    levels: tuple[str, ...] | None = None
    # How a formula says it, if not by its name. Empty if no formula can.
    code: str | None = None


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


@dataclass(frozen=True)
class Covariates:
    variables: tuple[Variable, ...]

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, Any], codes: Mapping[str, str] | None = None
    ) -> Self:
        variables = (_variable(name, values) for name, values in columns.items())
        return cls(tuple(replace(v, code=codes.get(v.name)) if codes else v for v in variables))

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
            if len(set(variable.values[: 2 * count + 2].tolist())) > count:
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
        parts = [(v, level) for v in self.variables for level in _levels_shown(v)]
        transposed = np.empty((len(parts), len(self.variables[0].values) if self.variables else 1))
        for target, (variable, level) in zip(transposed, parts, strict=True):
            target[:] = variable.values if level is None else variable.values == level
        centres = transposed.mean(axis=1)
        transposed -= centres[:, None]
        spreads = np.sqrt(np.einsum("ij,ij->i", transposed, transposed) / transposed.shape[1])
        varies = spreads > CONSTANT_TOLERANCE * np.abs(centres)
        counts = Counter(variable.name for variable, _ in parts)
        spreads[~varies | np.array([counts[v.name] > 1 for v, _ in parts], dtype=bool)] = 1
        transposed *= (varies / spreads)[:, None]
        columns = [
            Column(*part, centre, spread)
            for part, centre, spread in zip(parts, centres.tolist(), spreads.tolist(), strict=True)
        ]
        kept = _not_redundant(columns, transposed)
        if len(kept) < len(columns):
            transposed = transposed[kept]
        return [columns[j] for j in kept], transposed.T


def quoted(name: object) -> str:
    """A column in a formula; `Q()` is understood by patsy and by formulaic. Empty if unnamed."""
    if not isinstance(name, str):
        return ""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def matrix_columns(matrix: Floats) -> Floats:
    """The columns as contiguous rows. Blocks keep the transposition inside the cache."""
    matrix = np.asarray(matrix)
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


def _levels_shown(variable: Variable) -> list[int | None]:
    """The levels that get a column; a factor with two needs only one."""
    if variable.levels is None:
        return [None]
    levels, first, counts = np.unique(variable.values, return_index=True, return_counts=True)
    if len(levels) <= 2:
        return levels[np.argsort(first)][1:].tolist()
    return levels[np.lexsort((first, -counts))][:MAX_LEVEL_COLUMNS].tolist()


def _not_redundant(columns: list[Column], transposed: Floats) -> list[int]:
    """Sweep the Gram matrix in order. A factor keeps all its levels if any adds something."""
    gram = transposed @ transposed.T
    original = np.diag(gram).copy()
    with suppress(np.linalg.LinAlgError):
        if (np.linalg.cholesky(gram).diagonal() ** 2 > REDUNDANCY_TOLERANCE * original).all():
            return list(range(len(columns)))
    informative = set()
    for j, column in enumerate(columns):
        if gram[j, j] > REDUNDANCY_TOLERANCE * original[j]:
            informative.add(column.variable.name)
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return [j for j, column in enumerate(columns) if column.variable.name in informative]
