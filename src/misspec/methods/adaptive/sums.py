"""One pass over the rows, for all that a block of directions needs of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from misspec.methods.adaptive.bin_sums import sum_by_bins
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY, ONE_FEATURE, DirectionFamily
from misspec.methods.adaptive.draws import UnitTerms
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, blocks, run_starts
from misspec.numerics.threads import thread_map

# Smaller blocks leave the threads waiting on each other for the interpreter.
DIRECTION_BLOCK = 512
# So many directions × rows are held at a time where whole columns are needed.
WHOLE_CELLS = 2**23
# A block of so many directions × rows takes 1 MB, which stays in the cache.
BLOCK_CELLS = 2**18
ROW_BLOCKS, ONE_BLOCK_ROWS = (512, 1024, 2048, 8192), 2048
# A thread's task has a fixed number of rows, so that the number of threads changes no sum.
SPAN = 32_768
# From this many rows in a unit, summing by unit is cheapest as part of the matrix product.
WIDE_UNIT = 24
# Each adds a column to it, so a block holds no more of them than this.
BLOCK_UNITS = 16
# Up to this many rows, each block's factor of that product is kept for the next directions.
KEPT_ROWS = 2**18
# Beyond one span, families of so few directions share a pass: the rows cost more than they do.
NARROW_FAMILY = 32
# Sums by bin are held all at once. Beyond so many, shapes are summed a block at a time.
BINNED_CELLS = 25_000_000
# A direction with less of its squared norm outside the model is rounding error.
LIVE_SHARE = 1e-4

Evaluate = Callable[[slice], Floats]
# These are each projected direction's score, terms and squared norm, and whether it lives.
Projected = tuple[Floats, Floats, Floats, Flags]


@dataclass
class Totals:
    """For each direction: its terms, its products with the residuals and the projection's
    columns, its squared norm, and the fixed effects' part of that."""

    terms: Floats
    products: Floats
    raw_norm: Floats
    absorbed: Floats

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*map(np.add, vars(self).values(), vars(other).values()))

    def __getitem__(self, chosen: slice) -> "Totals":
        return Totals(*(part[chosen].copy() for part in vars(self).values()))

    def projected(self, basis_terms: Floats, has_norms: bool = True) -> Projected:
        """The projection's columns are the dual and, unless that is the same, the basis."""
        terms, products, rank = np.ascontiguousarray(self.terms), self.products, len(basis_terms)
        inside, along = products[:, 1 : rank + 1], products[:, products.shape[1] - rank :]
        terms -= inside.astype(terms.dtype) @ basis_terms
        norm = self.raw_norm - self.absorbed - np.einsum("ij,ij->i", inside, 2 * along - inside)
        norm = norm if has_norms else _squares(terms).astype(float)
        live = (norm > LIVE_SHARE * self.raw_norm) & (self.raw_norm > 1e-12)
        return products[:, 0], terms, norm, live


class Sums:
    """The projection is applied to the sums, so the directions themselves are never projected."""

    def __init__(self, working: Working, units: UnitTerms) -> None:
        projection, self.working, self.units = working.projection, working, units
        self.rows = len(units.term)
        self.basis_terms = units.basis_terms.astype(np.float32)
        self.term = units.term.astype(np.float32)
        self.scale = None if working.scale is None else working.scale.astype(np.float32)
        residual = projection.for_scores(units.residual).astype(np.float32)
        self.columns = [residual[:, None], projection.dual]
        self.columns += [] if projection.is_orthogonal else [projection.basis]
        self.width = sum(part.shape[1] for part in self.columns)
        self.has_wide_units = units.pieces is None and self.rows >= WIDE_UNIT * len(units.starts)
        self.effects = projection.effects
        # Effects that cross the units must be removed from all of a direction's rows at once.
        self.needs_whole_columns = self.effects is not None and not working.has_nested_effects
        # The residuals sum to zero in each nested level, so only a direction's norm needs the
        # effects. Among thousands of clusters, its terms tell that norm well enough.
        is_merged = working.fit.sample.dependence.n_units > len(units.starts)
        self.has_norms = not (working.has_nested_effects and is_merged)
        self.levels = None
        if self.effects and working.has_nested_effects and self.has_norms:
            codes = self.effects.factors[0]
            self.levels = run_starts(codes)
            root = self.effects.root / np.sqrt(self.effects.mass)[codes]
            self.level_root = root.astype(np.float32)
        self._kept: dict[tuple[int, int], Floats] = {}
        matrix = units.pieces and units.pieces.matrix.astype(np.float32)
        self._pieces = cache(lambda start, stop: matrix[:, start:stop].tocsr())  # type: ignore[index]
        self._ahead: dict[str, Totals] = {}

    def sum_ahead(self, families: Sequence[DirectionFamily], shapes: Shapes) -> None:
        """Sum those of these families now that can share a pass over long data."""
        if not self.needs_whole_columns:
            self._sum_binned([f for f in families if f.name in ONE_FEATURE], shapes)
            left = (f for f in families if f.name not in (*self._ahead, LEARNER_FAMILY))
            self._sum_narrow([f for f in left if len(f) <= NARROW_FAMILY], shapes)

    def _sum_binned(self, families: list[DirectionFamily], shapes: Shapes) -> None:
        cells = sum(map(len, families)) * (2 * self.width + len(self.units.starts))
        is_binned = self.working.features.plain[0].bins is not None
        if is_binned and self.has_wide_units and self.levels is None and 0 < cells <= BINNED_CELLS:
            chosen = np.concatenate([family.factors[:, 0] for family in families])
            scale = np.ones(self.rows, np.float32) if self.scale is None else self.scale
            sums = sum_by_bins(shapes, chosen, self.columns, scale, self.term, self.units.unit)
            self._share_out(Totals(*sums, np.zeros(len(chosen))), families)

    def _sum_narrow(self, families: list[DirectionFamily], shapes: Shapes) -> None:
        if self.rows > SPAN and len(families) > 1:
            each = [self._scaled(family, shapes, ALL_ROWS) for family in families]
            count = sum(map(len, families))
            totals = self._totals(lambda rows: np.vstack([own(rows) for own in each]), count)
            self._share_out(totals, families)

    def _share_out(self, totals: Totals, families: list[DirectionFamily]) -> None:
        ends = pairwise(np.cumsum([0, *map(len, families)]))
        self._ahead |= {f.name: totals[slice(*own)] for f, own in zip(families, ends, strict=True)}

    @property
    def block(self) -> int:
        """So many directions are summed at a time."""
        if self.needs_whole_columns:
            return int(np.clip(WHOLE_CELLS // self.rows, 4, DIRECTION_BLOCK))
        return DIRECTION_BLOCK

    def projected(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Projected:
        return self.totals(family, shapes, chosen).projected(self.basis_terms, self.has_norms)

    def totals(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Totals:
        if family.name in self._ahead:
            return self._ahead[family.name][chosen]
        scaled, count = self._scaled(family, shapes, chosen), chosen.stop - chosen.start
        if self.effects is None or not self.needs_whole_columns:
            return self._totals(scaled, count, family.first_row)
        before = scaled(ALL_ROWS)
        whole = self.effects.remove(before.T.astype(float, order="C")).T.astype(np.float32)
        totals = self._totals(lambda rows: whole[:, rows], count)
        totals.absorbed = _squares(before).astype(float) - _squares(whole)
        totals.raw_norm += totals.absorbed
        return totals

    def _scaled(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Evaluate:
        if family.values is not None:
            ready = family.values()
            return lambda rows: ready[chosen, rows]
        evaluate = shapes.evaluator(family.factors[chosen])

        def scaled(rows: slice) -> Floats:
            values = evaluate(rows)
            if self.scale is not None:
                values *= self.scale[rows]
            return values

        return scaled

    def _totals(self, evaluate: Evaluate, count: int, first_row: int = 0) -> Totals:
        most = BLOCK_CELLS // count
        if self.has_wide_units:
            most = min(most, BLOCK_UNITS * self.rows // len(self.units.starts))
        size = max(size for size in ROW_BLOCKS if size <= most or size == ROW_BLOCKS[0])
        edges = np.arange(0, self.rows, size if self.rows > ONE_BLOCK_ROWS else self.rows)
        if self.levels is not None:
            edges = np.unique(self.levels[np.searchsorted(self.levels, edges, "right") - 1])
        ends = list(pairwise([*edges.tolist(), self.rows]))

        def of_span(span: slice) -> Totals:
            # A block has few wide units, so NumPy's inner loop should run over the directions.
            shape = count, self.basis_terms.shape[1]
            terms = np.zeros(shape, np.float32, order="F" if self.has_wide_units else "C")
            products = np.zeros((count, self.width), dtype=np.float32)
            totals = Totals(terms, products, *np.zeros((2, count)))
            for start, stop in ends[span]:
                if stop > first_row:
                    self._add(totals, evaluate(slice(start, stop)), start, stop)
            return replace(totals, products=products.astype(float))

        first, *others = thread_map(of_span, blocks(len(ends), SPAN // size))
        return sum(others, first)

    def _add(self, totals: Totals, values: Floats, start: int, stop: int) -> None:
        rows, unit, starts = slice(start, stop), self.units.unit, self.units.starts
        products = values @ self._right(start, stop)
        totals.products += products[:, : self.width]
        totals.raw_norm += _squares(values)
        if self.levels is not None:
            firsts = self.levels[slice(*np.searchsorted(self.levels, [start, stop]))] - start
            by_level = np.add.reduceat(values * self.level_root[rows], firsts, axis=1)
            totals.absorbed += _squares(by_level)
        units = slice(unit[start], unit[stop - 1] + 1)
        if self.units.pieces is not None:
            totals.terms += (self._pieces(start, stop) @ values.T).T
        elif self.has_wide_units:
            totals.terms.T[units] += products.T[self.width :]
        elif len(starts) < len(unit):
            firsts = (starts[units] - start).clip(min=0)
            totals.terms[:, units] += np.add.reduceat(values * self.term[rows], firsts, axis=1)
        else:
            np.multiply(values, self.term[rows], out=totals.terms[:, rows])

    def _right(self, start: int, stop: int) -> Floats:
        """These rows of `columns`; and of wide units, each one's residuals as a column."""
        if (start, stop) in self._kept:
            return self._kept[start, stop]
        parts = [part[start:stop] for part in self.columns]
        if self.has_wide_units:
            unit = self.units.unit[start:stop] - self.units.unit[start]
            parts.append(np.zeros((len(unit), unit[-1] + 1), dtype=np.float32))
            parts[-1][np.arange(len(unit)), unit] = self.term[start:stop]
        right = np.hstack(parts, dtype=np.float32)
        return self._kept.setdefault((start, stop), right) if self.rows <= KEPT_ROWS else right


def _squares(values: Floats) -> Floats:
    return np.vecdot(values, values)
