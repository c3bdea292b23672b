"""Step 5. Studentised scores of many directions, for the data and for every draw at once."""

from dataclasses import dataclass

import numpy as np

from misspec.methods.adaptive.catalogue import ONE_SOURCE, Family
from misspec.methods.adaptive.draws import Draws
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.sums import Sums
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
# Smaller blocks leave the threads waiting on each other for the interpreter.
DIRECTION_BLOCK = 512
# Directions × rows held at a time where whole columns are needed.
WHOLE_CELLS = 2**23


@dataclass(frozen=True)
class Scores:
    """One row per direction."""

    z: Floats
    live: Flags
    # Each fold's share of `z`.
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
        folds = np.arange(len(self.weights))[:, None] % FOLDS == np.arange(FOLDS)
        self.in_fold = folds * self.weights[:, :1]

    def score(self, family: Family, shapes: Shapes) -> tuple[Scores, Floats]:
        """And the squared scores, with a column for each of the draws' multipliers."""
        squares = np.empty((len(family), self.weights.shape[1]), dtype=np.float32)
        sums, ready = self.sums, family.values
        is_binned = family.name in ONE_SOURCE and sums.takes_bins
        products = shapes.evaluator(family.factors, shared=True)

        def part(chosen: slice) -> Scores:
            if is_binned:
                totals = sums.of_binned(shapes.in_bins(family.factors[chosen, 0]))
            else:
                evaluate = products.of(chosen) if ready is None else lambda r: ready[chosen, r]
                totals = sums.of(evaluate, chosen.stop - chosen.start, ready is not None)
            return self._score(*totals, family, squares[chosen])

        parts = [vars(part).values() for part in thread_map(part, self._pieces(family))]
        return Scores(*map(np.concatenate, zip(*parts, strict=True))), squares

    def _pieces(self, family: Family) -> list[slice]:
        """With whole hypotheses."""
        size = DIRECTION_BLOCK
        if self.sums.needs_whole_columns:
            size = int(np.clip(WHOLE_CELLS // self.sums.rows, 4, size))
        return list(blocks(len(family), size // family.width * family.width))

    def _score(
        self, score: Floats, terms: Floats, pooled: Floats, live: Flags, family: Family, out: Floats
    ) -> Scores:
        shown = self.draws.pieces.variance(terms) if self.draws.pieces else None
        terms = terms[:, : len(self.weights)]
        degrees = _effective_degrees(terms, live, family.width)
        by_fold = terms @ self.in_fold
        variance, floor, own = self._studentised(terms, shown, pooled, live, out)
        out[:, 0] = z = score / np.sqrt(variance)
        if family.name == "learner":
            # A learner predicts the misfit's sign, so only a positive score counts, and doubly.
            out[:] = np.where(out > 0, np.sqrt(out**2 + 2 * np.log(2)), 0)
        np.square(out, out=out)
        return Scores(z, live, by_fold / np.sqrt(variance)[:, None], degrees, variance, floor, own)

    def _studentised(
        self, terms: Floats, shown: Floats | None, pooled: Floats, live: Flags, out: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Writes the draws' scores to `out`, and gives the parts of variance that `Scores` lists.

        `shown` is the variance that the terms show, where it is not the sum of their squares.
        """
        floor = np.where(live, (1 - self.own_share) * pooled, np.inf)
        if self.squared_weights is not None:
            np.matmul(terms, self.weights, out=out)
            variance = terms**2 @ self.squared_weights
            variance *= self.own_share
            variance += floor.astype(np.float32)[:, None]
            out /= np.sqrt(variance)
            return variance[:, 0].astype(float), floor, np.full(len(out), self.own_share)
        drawn = np.vecdot(terms, terms)
        shown = drawn if shown is None else shown
        variance = floor + self.own_share * shown
        # With skewed errors, a stretch that happens to hold no large one shows both a large
        # score and small terms. Its draws must not inherit all of that luck.
        boost = 1 + self.draws.shortfall_share * (pooled / (shown + 1e-20) - 1).clip(0, 100)
        boost *= (shown + 1e-20) / (drawn + 1e-20)
        terms *= np.sqrt(boost / variance).astype(np.float32)[:, None]
        np.matmul(terms, self.weights, out=out)
        return variance, variance / boost, np.zeros(len(out))


def _effective_degrees(terms: Floats, live: Flags, width: int) -> Floats:
    """Satterthwaite's count. On lumpy data, a sine and a cosine can be the same direction."""
    if width == 1:
        return live.astype(float)
    unit = terms * (live / np.sqrt(np.vecdot(terms, terms) + 1e-30))[:, None].astype(np.float32)
    grouped = unit.reshape(-1, width, terms.shape[1])
    squared = np.sum((grouped @ grouped.transpose(0, 2, 1)) ** 2, axis=(1, 2))
    count = live.reshape(-1, width).sum(axis=1)
    return np.minimum(count**2 / (squared + 1e-20), count)
