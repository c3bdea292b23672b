"""One pass over the rows, for all that a block of directions needs of them."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from misspec.methods.adaptive.draws import Draws
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, blocks

# With 128 directions, a block of this many rows is 1 MB, and stays in the cache.
ROW_BLOCK = 2048
# A direction with less of its squared norm outside the model is rounding error.
LIVE_SHARE = 1e-4
Evaluate = Callable[[slice], Floats]


class Sums:
    """The projection is applied to the sums, so the directions themselves are never projected."""

    def __init__(self, working: Working, draws: Draws) -> None:
        projection, self.draws = working.projection, draws
        self.rank, self.rows = projection.rank, len(draws.term)
        self.basis_terms = draws.by_unit(projection.basis.T).astype(np.float32)
        self.term = draws.term.astype(np.float32)
        self.scale = None if working.scale is None else working.scale.astype(np.float32)
        columns = [projection.for_scores(draws.residual)[:, None], projection.dual]
        columns += [] if projection.is_orthogonal else [projection.basis]
        self.right = np.hstack(columns, dtype=np.float32)
        self.blocks = list(blocks(self.rows, ROW_BLOCK))
        self.effects, self.levels = projection.effects, None
        if self.effects and working.has_nested_effects:
            # The residuals sum to zero in each level, so only a direction's norm needs the effects.
            codes = self.effects.factors[0]
            self.levels = np.flatnonzero(np.diff(codes, prepend=-1))
            self.level_root = (self.effects.root / np.sqrt(self.effects.mass)[codes]).astype(
                np.float32
            )
            edges = np.unique(
                self.levels[
                    np.searchsorted(self.levels, range(0, self.rows, ROW_BLOCK), "right") - 1
                ]
            )
            self.blocks = [slice(*ends) for ends in pairwise([*edges, self.rows])]
        if draws.pieces is not None:
            matrix = draws.pieces.matrix.astype(np.float32)
            self.pieces = [matrix[:, rows].tocsr() for rows in self.blocks]

    @property
    def needs_whole_columns(self) -> bool:
        """Effects that cross the units must be removed from all of a direction's rows at once."""
        return self.effects is not None and self.levels is None

    def of(self, evaluate: Evaluate, is_ready: bool) -> tuple[Floats, Floats, Floats, Flags]:
        """Each projected direction's score, terms and squared norm, and whether it lives."""
        terms, products, raw_norm, absorbed = self._pass(evaluate, is_ready)
        inside = products[:, 1 : self.rank + 1]
        along = products[:, products.shape[1] - self.rank :]
        norm = raw_norm - absorbed - np.einsum("ij,ij->i", inside, 2 * along - inside)
        terms -= inside.astype(np.float32) @ self.basis_terms
        return products[:, 0], terms, norm, (norm > LIVE_SHARE * raw_norm) & (raw_norm > 1e-12)

    def _pass(self, evaluate: Evaluate, is_ready: bool) -> tuple[Floats, ...]:
        """Terms, products with `right`, squared norms, and the effects' part of those."""

        def scaled(rows: slice) -> Floats:
            values = evaluate(rows)
            if self.scale is not None and not is_ready:
                values *= self.scale[rows]
            return values

        terms, whole = None, None
        products, raw_norm, absorbed = np.zeros((3, 1))
        if self.effects and self.needs_whole_columns:
            before = scaled(ALL_ROWS)
            whole = self.effects.remove(before.T.astype(float, order="C")).T.astype(np.float32)
            raw_norm = absorbed = _squares(before).astype(float) - _squares(whole)
        for number, rows in enumerate(self.blocks):
            values = scaled(rows) if whole is None else whole[:, rows].copy()
            products = products + values @ self.right[rows]
            raw_norm = raw_norm + _squares(values)
            if self.levels is not None:
                starts = self.levels[slice(*np.searchsorted(self.levels, [rows.start, rows.stop]))]
                totals = np.add.reduceat(
                    values * self.level_root[rows], starts - rows.start, axis=1
                )
                absorbed = absorbed + _squares(totals)
            if terms is None:
                terms = np.zeros((len(values), self.basis_terms.shape[1]), dtype=np.float32)
            if self.draws.pieces is None:
                self._add_by_unit(terms, values, rows)
            else:
                terms += (self.pieces[number] @ values.T).T
        assert terms is not None
        return terms, products, raw_norm, absorbed

    def _add_by_unit(self, terms: Floats, values: Floats, rows: slice) -> None:
        unit, starts = self.draws.unit, self.draws.starts
        values *= self.term[rows]
        units = slice(unit[rows.start], unit[rows.stop - 1] + 1)
        if len(starts) < len(unit):
            values = np.add.reduceat(values, (starts[units] - rows.start).clip(min=0), axis=1)
        terms[:, units] += values


def _squares(values: Floats) -> Floats:
    return np.einsum("ij,ij->i", values, values)
