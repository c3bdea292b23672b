"""A factor's dummies are sparse again once their centring is undone. Products with them then cost
the rows times the levels, and not times their square."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from misspec.numerics.arrays import Floats, Rows, blocks, evenly_spaced

# With fewer columns, or a larger share of entries that are not zero, dense products are as fast.
FEWEST_COLUMNS, MOST_DENSITY = 128, 0.05
PROBE_ROWS, BLOCK_CELLS, ROUNDING = 101, 2**16, 1e-14


@dataclass(frozen=True)
class SparseColumns:
    """The matrix is `entries`, plus its first column times `shift`. That column is the intercept's,
    times whatever the rows were multiplied by."""

    entries: sparse.csr_array
    shift: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self | None:
        """None unless it is wide and mostly dummies."""
        if min(matrix.shape) < FEWEST_COLUMNS:
            return None
        probe = matrix[evenly_spaced(len(matrix), PROBE_ROWS)]
        usable = probe[probe[:, 0] != 0]
        shift = np.median(usable / usable[:, :1], axis=0) if len(usable) else 0 * probe[0]
        shift[0] = 0

        def unshifted(rows: Floats) -> tuple[Floats, np.ndarray]:
            left = rows - rows[:, :1] * shift
            return left, np.abs(left) > ROUNDING * np.abs(rows)

        if unshifted(probe)[1].mean() > MOST_DENSITY:
            return None
        values, places = [], []
        for rows in blocks(len(matrix), BLOCK_CELLS // len(shift)):
            left, is_there = unshifted(np.ascontiguousarray(matrix[rows]))
            values.append(left.ravel()[own := np.flatnonzero(is_there)])
            places.append(own + rows.start * len(shift))
        where = np.divmod(np.concatenate(places), len(shift))
        return cls(sparse.csr_array((np.concatenate(values), where), matrix.shape), shift)

    def scaled(self, rows: Rows, factor: Floats | None) -> Self:
        """These rows, each then multiplied by its factor."""
        entries = self.entries[rows]
        return replace(
            self, entries=entries if factor is None else (entries * factor[:, None]).tocsr()
        )

    def gram(self) -> Floats:
        gram = (self.entries.T @ self.entries).toarray()
        gram += np.outer(self.shift, gram[0])
        return np.asarray(gram + np.outer(gram[:, 0], self.shift))

    def times(self, right: Floats, precision: type = float) -> Floats:
        moved: Floats = np.vstack([right[:1] + self.shift @ right, right[1:]], dtype=precision)
        return np.asarray(self.entries.astype(precision) @ moved)
