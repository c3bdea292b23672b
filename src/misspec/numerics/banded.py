"""A preconditioner for factors whose levels link only to their neighbours. Conjugate gradients
alone need a step for each link in the longest chain."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from misspec.numerics.arrays import Floats, Ints

# With a wider band, as a share of the levels, the chains are short.
WIDEST_BAND, MOST_CELLS = 0.05, 50_000_000
# A level with this many times the usual links, such as a year, would widen the whole band.
HUB = 20
# The equations are singular, since effects are known only up to a constant.
RIDGE = 1e-10


@dataclass(frozen=True)
class BandedInverse:
    """Cholesky's factor of the normal equations, in reverse Cuthill-McKee order, without hubs."""

    order: Ints
    factor: Floats

    @classmethod
    def of(cls, own: sparse.csr_array, shared: sparse.csr_array) -> Self | None:
        """For `own - shared.T @ shared`. None where it would cost more than it saves."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if np.sum(np.diff(shared.indptr).astype(float) ** 2) > MOST_CELLS:
            return None
        matrix = (own - shared.T @ shared).tocsr()
        links = np.diff(matrix.indptr)
        plain = np.flatnonzero(links <= HUB * max(np.quantile(links, 0.9), 1))
        order = plain[reverse_cuthill_mckee(matrix[plain][:, plain], symmetric_mode=True)]
        lower = sparse.tril(matrix[order][:, order], format="coo")
        width = int((lower.row - lower.col).max(initial=0))
        if width > min(WIDEST_BAND * len(order), MOST_CELLS / len(order)):
            return None
        band = np.zeros((width + 1, len(order)))
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += RIDGE
        return cls(order, linalg.cholesky_banded(band, lower=True))

    def times(self, right: Floats) -> Floats:
        solved = right.copy()
        solved[self.order] = linalg.cho_solve_banded(
            (self.factor, True), right[self.order], check_finite=False
        )
        return solved
