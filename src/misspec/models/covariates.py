"""The variables that a test conditions on."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.formula_code import Code
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows, blocks
from misspec.numerics.projection import SPAN_ROWS, independent_columns
from misspec.numerics.threads import thread_map

# Rarer levels share one baseline, so a large factor cannot exhaust memory.
MAX_LEVEL_COLUMNS = 30
REDUNDANCY_TOLERANCE = 1e-11
GRAM_ROWS = 8192
# Where a formula names no covariate beside fixed predictions, they are one, under this name.
ALONE = "(prediction)"
# A spread this small beside the mean is rounding in the mean itself.
CONSTANT_TOLERANCE = 2e-15


@dataclass(frozen=True)
class Variable:
    """A numeric variable, or a factor whose values are codes into `levels`."""

    name: str
    values: Floats | Ints
    levels: tuple[str, ...] | None = None
    # A formula spells it so, if not by its name. It is empty if no formula can.
    code: Code | None = None


@dataclass(frozen=True)
class Column:
    """One column of the covariate matrix: `(raw - centre) / spread` is its standardised form."""

    variable: Variable
    level: int | None
    centre: float
    spread: float

    def on(self, variables: Mapping[str, Variable]) -> Self:
        """The same column of other rows, whose factors have the same codes."""
        return replace(self, variable=variables[self.variable.name])

    def raw(self, rows: Rows) -> Floats:
        values = self.variable.values[rows]
        return values if self.level is None else values == self.level

    def standardized(self, rows: Rows) -> Floats:
        return (self.raw(rows) - self.centre) * (1 / self.spread)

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
        cls, columns: Mapping[str, Any], codes: Mapping[str, Code] | None = None
    ) -> Self:
        named = codes or {}
        return cls(tuple(_variable(n, values, named.get(n)) for n, values in columns.items()))

    def take(self, rows: Rows) -> Self:
        return type(self)(tuple(replace(v, values=v.values[rows]) for v in self.variables))

    def copy(self) -> Self:
        each = thread_map if self.rows > SPAN_ROWS else map
        return type(self)(tuple(each(lambda v: replace(v, values=v.values.copy()), self.variables)))

    @property
    def rows(self) -> int:
        return len(self.variables[0].values) if self.variables else 1

    def to_columns(self) -> dict[str, Any]:
        return {
            v.name: v.values if v.levels is None else pd.Categorical.from_codes(v.values, v.levels)
            for v in self.variables
        }

    @cached_property
    def columns(self) -> list[Column]:
        """The informative columns: no constants, and no linear combinations of earlier ones."""
        parts = [(v, level) for v in self.variables for level in _levels_shown(v)]
        if not parts:
            return []
        centres, gram = _centres_and_gram(parts, self.rows)
        spreads = np.sqrt(gram.diagonal() / self.rows)
        varies = spreads > CONSTANT_TOLERANCE * np.abs(centres)
        counts = Counter(names := [variable.name for variable, _ in parts])
        spreads[~varies | [counts[name] > 1 for name in names]] = 1
        gram *= np.outer(varies / spreads, varies / spreads)
        is_new = independent_columns(gram, REDUNDANCY_TOLERANCE * gram.diagonal())
        # A factor keeps all its levels if any adds something.
        informative = set(compress(names, is_new))
        each = zip(parts, centres.tolist(), spreads.tolist(), strict=True)
        return [Column(*part, *scale) for part, *scale in each if part[0].name in informative]

    @cached_property
    def standardized(self) -> Floats:
        """Rows × columns. Rows in different levels of a factor lie √2 apart, as is the root mean
        square distance along a standardised variable."""
        if not self.columns:
            return np.empty((self.rows, 0))
        return _standardized(self.columns, ALL_ROWS).T

    def matrix(self, standardize: bool, rows: Rows = ALL_ROWS) -> Floats:
        is_kept = rows is ALL_ROWS or not self.columns or self.rows <= GRAM_ROWS
        values = self.standardized[rows] if is_kept else _standardized(self.columns, rows).T
        return values if standardize else values * [column.spread for column in self.columns]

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


def _variable(name: str, values: Any, code: Code | None) -> Variable:
    if values.dtype.kind in "fiub":
        return Variable(name, np.ascontiguousarray(values, dtype=float), None, code)
    if values.dtype.kind in "mM":
        series = pd.Series(values)
        return Variable(
            name, np.asarray((series - series.min()) / pd.Timedelta(days=1)), None, code
        )
    codes, levels = pd.factorize(values)
    return Variable(name, codes, tuple(str(level) for level in levels), code)


def _levels_shown(variable: Variable) -> list[int | None]:
    """The levels that get a column; a factor with two needs only one."""
    if variable.levels is None:
        return [None]
    levels, first, counts = np.unique(variable.values, return_index=True, return_counts=True)
    if len(levels) <= 2:
        return levels[np.argsort(first)][1:].tolist()
    return levels[np.lexsort((first, -counts))][:MAX_LEVEL_COLUMNS].tolist()


def _centres_and_gram(
    parts: list[tuple[Variable, int | None]], count: int
) -> tuple[Floats, Floats]:
    """The columns' means, and their centred products, in blocks that stay in the cache."""
    each = thread_map if count > SPAN_ROWS else map
    raw = [v.values if level is None else v.values == level for v, level in parts]
    centres = np.fromiter(each(np.add.reduce, raw), float) / count

    def of_span(span: slice) -> Floats:
        gram = np.zeros((len(raw), len(raw)))
        for start in range(span.start, span.stop, GRAM_ROWS):
            values = np.array([own[start : start + GRAM_ROWS] for own in raw], dtype=float)
            values -= centres[:, None]
            gram += values @ values.T
        return gram

    return centres, sum(thread_map(of_span, blocks(count, 16 * GRAM_ROWS)), np.zeros(1))


def _standardized(columns: list[Column], rows: Rows) -> Floats:
    """Columns × rows."""
    values = np.array([column.raw(rows) for column in columns], dtype=float)
    centres, spreads = np.array([(column.centre, column.spread) for column in columns]).T[..., None]
    values -= centres
    if (spreads != 1).any():
        values *= 1 / spreads
    return values
