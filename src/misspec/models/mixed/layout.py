"""Where each row's random effects lie among all of them, and how their covariance is reported.

As in lme4, the effects are Λu with u standard normal, and Λ is lower triangular in each term.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from misspec.errors import InputError
from misspec.models.random_terms import RandomTerm
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize

# The largest grouping costs nothing. The others' effects form dense matrices, within these limits.
MOST_OTHER_EFFECTS, MOST_CROSSED_CELLS = 2000, 20_000_000


class Layout:
    """A row has one place for each column of `raw`. The largest grouping's come first."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        by_grouping: dict[str, list[RandomTerm]] = {}
        for term in sorted(terms, key=lambda term: -term.levels):
            by_grouping.setdefault(term.grouping, []).append(term)
        self.terms = [term for own in by_grouping.values() for term in own]
        self.rows = len(terms[0].codes)
        # Each term's columns are made orthonormal, which its free covariance does not notice.
        self._transforms = [self._whitening(term) for term in self.terms]
        self.raw = np.hstack(
            [t.columns @ m for t, m in zip(self.terms, self._transforms, strict=True)]
        )
        self.is_free = linalg.block_diag(*(np.tri(len(m)) for m in self._transforms)) > 0
        places, self.size = [], 0
        for own in by_grouping.values():
            width = sum(len(term.names) for term in own)
            places.append(self.size + own[0].codes[:, None] * width + np.arange(width))
            self.size += own[0].levels * width
        self.places, self.width = np.hstack(places), places[0].shape[1]
        self.codes, self.levels = self.terms[0].codes, self.terms[0].levels
        self.first, self.others = self.levels * self.width, self.size - self.levels * self.width
        if self.others > MOST_OTHER_EFFECTS or self.first * self.others > MOST_CROSSED_CELLS:
            raise InputError(
                f"Beside the {self.first:,} random effects of {self.terms[0].grouping} there are "
                f"{self.others:,} more. The limits are {MOST_OTHER_EFFECTS:,}, and "
                f"{MOST_CROSSED_CELLS:,} for the product of the two. Test a subset of the groups."
            )

    def _whitening(self, term: RandomTerm) -> Floats:
        transform = orthonormalize(term.columns)[1]
        if transform.shape[1] < len(term.names):
            raise InputError(f"The random effects of {term.grouping} have collinear columns.")
        return transform * np.sqrt(self.rows)

    def matrix(self, values: Floats) -> sparse.csr_array:
        """Rows × all effects, from each row's values at its own places."""
        starts = np.arange(0, values.size + 1, values.shape[1])
        return sparse.csr_array(
            (values.ravel(), self.places.ravel(), starts), (self.rows, self.size)
        )

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.places.ravel(), values.ravel(), self.size)

    def _blocks(self) -> Iterator[tuple[RandomTerm, Floats, slice]]:
        start = 0
        for term, transform in zip(self.terms, self._transforms, strict=True):
            yield term, transform, slice(start, start := start + len(transform))

    @property
    def names(self) -> list[str]:
        names = []
        for term in self.terms:
            names += [f"sd({name} | {term.grouping})" for name in term.names]
            names += [f"cor({a}, {b} | {term.grouping})" for a, b in combinations(term.names, 2)]
        return names

    def reported(self, root: Floats) -> Floats:
        """Standard deviations and correlations, in the order of `names`."""
        values: list[float] = []
        for _, transform, own in self._blocks():
            factor = transform @ root[own, own]
            spread = np.linalg.norm(factor, axis=1)
            unit = factor / spread.clip(min=1e-300)[:, None]
            values += [*spread, *(unit @ unit.T)[np.triu_indices(len(unit), 1)]]
        return np.array(values)

    def root_of(self, reported: Floats) -> Floats:
        """A square root of that covariance. Any one gives the same likelihood."""
        blocks, values = [], iter(reported)
        for _, transform, _ in self._blocks():
            spread, upper = np.array([next(values) for _ in transform]), np.eye(len(transform))
            for pair in combinations(range(len(transform)), 2):
                upper[pair] = next(values)
            sizes, vectors = np.linalg.eigh(upper, "U")
            factor = spread[:, None] * vectors * np.sqrt(sizes.clip(min=0))
            blocks.append(np.linalg.solve(transform, factor))
        return np.asarray(linalg.block_diag(*blocks))
