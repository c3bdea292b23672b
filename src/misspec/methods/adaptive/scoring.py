"""Step 5. Studentised scores of many directions, for the data and for every draw at once."""

from dataclasses import dataclass

import numpy as np

from misspec.methods.adaptive.catalogue import Family
from misspec.methods.adaptive.draws import Draws
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.sums import ROW_BLOCK, Evaluate, Sums
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import Flags, Floats, blocks
from misspec.numerics.threads import thread_map

# For the misfit share, which is judged out of sample.
FOLDS = 5
# The share of a score's variance taken from its own terms; the rest is pooled over all rows.
# A third cancels the score's first-order skewness. The pooled part assumes independent rows,
# so it counts for less where they are not.
OWN_VARIANCE_SHARE = 1 / 3
OWN_VARIANCE_SHARE_IF_DEPENDENT = 0.7
DIRECTION_BLOCK = 128
# Directions × rows held at a time where whole columns are needed.
WHOLE_CELLS = 2**23


@dataclass(frozen=True)
class Scores:
    """One row per direction. The columns of `z` are those of the draws' multipliers."""

    z: Floats
    live: Flags
    # Each fold's share of column 0.
    by_fold: Floats
    # One per hypothesis: how many independent scores its directions are worth.
    degrees: Floats
    # The variance of the data's score; and of a draw's, `floor + own * (its squared terms)`.
    variance: Floats
    floor: Floats
    own: Floats


class Scorer:
    """A direction's score is a sum of terms over independent units, and a draw reweights them."""

    def __init__(self, working: Working, draws: Draws) -> None:
        self.draws, self.sums = draws, Sums(working, draws)
        is_rowwise = working.fit.sample.dependence.is_rowwise
        self.own_share = OWN_VARIANCE_SHARE if is_rowwise else OWN_VARIANCE_SHARE_IF_DEPENDENT
        self.weights = np.ascontiguousarray(draws.multipliers * draws.sizes, dtype=np.float32)
        self.squared_weights = self.weights**2 if draws.are_fresh else None

    def score(self, family: Family, shapes: Shapes) -> Scores:
        def part(chosen: slice) -> Scores:
            if (ready := family.values) is not None:
                return self._score(lambda rows: ready[chosen, rows].copy(), family)
            return self._score(shapes.evaluator(family.factors[chosen]), family)

        size = DIRECTION_BLOCK * (4 if self.sums.rows <= ROW_BLOCK else 1)
        if self.sums.needs_whole_columns:
            size = int(np.clip(WHOLE_CELLS // self.sums.rows, 4, size))
        pieces = -(-len(family) // size)
        size = -(-len(family) // (pieces * family.width)) * family.width
        parts = thread_map(part, blocks(len(family), size))
        if len(parts) == 1:
            return parts[0]
        return Scores(
            *(np.concatenate(x) for x in zip(*(vars(p).values() for p in parts), strict=True))
        )

    def _score(self, evaluate: Evaluate, family: Family) -> Scores:
        score, terms, pooled, live = self.sums.of(evaluate, family.values is not None)
        squares = self.draws.pieces.variance(terms) if self.draws.pieces else None
        terms = terms[:, : len(self.weights)]
        degrees = _effective_degrees(terms, live, family.width)
        z, variance, floor, own = self._studentised(score, terms, squares, pooled, live)
        if self.draws.are_fresh:
            terms *= self.weights[:, 0]
        by_fold = np.column_stack([terms[:, k::FOLDS].sum(axis=1) for k in range(FOLDS)])
        return Scores(z, live, by_fold / np.sqrt(variance)[:, None], degrees, variance, floor, own)

    def _studentised(
        self, score: Floats, terms: Floats, squares: Floats | None, pooled: Floats, live: Flags
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """`z`, and the three parts of its variance that `Scores` lists.

        `squares` is the variance that the terms show, where it is not the sum of their squares.
        """
        floor = np.where(live, (1 - self.own_share) * pooled, np.inf)
        if self.squared_weights is not None:
            z = terms @ self.weights
            z[:, 0] = score
            variance = terms**2 @ self.squared_weights
            variance *= self.own_share
            variance += floor.astype(np.float32)[:, None]
            z /= np.sqrt(variance)
            return z, variance[:, 0].astype(float), floor, np.full(len(z), self.own_share)
        drawn = np.einsum("ij,ij->i", terms, terms)
        squares = drawn if squares is None else squares
        variance = floor + self.own_share * squares
        # With skewed errors, a stretch that happens to hold no large one shows both a large
        # score and small terms. Its draws must not inherit all of that luck.
        boost = 1 + self.draws.shortfall_share * (pooled / (squares + 1e-20) - 1).clip(0, 100)
        boost *= (squares + 1e-20) / (drawn + 1e-20)
        terms *= np.sqrt(boost).astype(np.float32)[:, None]
        z = terms @ self.weights
        z[:, 0] = score
        z /= np.sqrt(variance, dtype=np.float32)[:, None]
        return z, variance, variance / boost, np.zeros(len(z))


def _effective_degrees(terms: Floats, live: Flags, width: int) -> Floats:
    """Satterthwaite's count. On lumpy data, a sine and a cosine can be the same direction."""
    if width == 1:
        return live.astype(float)
    unit = terms * (live / (np.linalg.norm(terms, axis=1) + 1e-20))[:, None].astype(np.float32)
    grouped = unit.reshape(-1, width, terms.shape[1])
    squared = np.sum((grouped @ grouped.transpose(0, 2, 1)) ** 2, axis=(1, 2))
    count = live.reshape(-1, width).sum(axis=1)
    return np.minimum(count**2 / (squared + 1e-20), count)
