"""Step 5. Studentised scores of many directions, for the data and for every draw at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from misspec.methods.adaptive.catalogue import POOLED, DirectionFamily
from misspec.methods.adaptive.draws import Draws
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.sums import Projected
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, blocks
from misspec.numerics.threads import thread_map

# This share of a score's variance comes from its own terms, and the rest is pooled over all rows.
# With a share a, the score's first-order skewness is 1 - 3a times that of its sum.
OWN_VARIANCE_SHARE = 1 / 3

# This gives the squared scores of some directions, for some columns of `Draws.multipliers`.
Squares = Callable[[slice, slice], Floats]


@dataclass(frozen=True)
class Scores:
    """One row per direction."""

    z: Floats
    live: Flags
    # The data's score has this variance, and a draw's has `floor + own * (its squared terms)`.
    variance: Floats
    floor: Floats
    own: Floats


class Summed(Protocol):
    """Rows in memory are summed when asked. Those of many files have been summed before."""

    @property
    def block(self) -> int: ...

    def projected(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Projected: ...


class Remembered:
    """Sums that serve several rounds of draws, for one pass over the rows."""

    def __init__(self, sums: Summed) -> None:
        self.sums, self.block = sums, sums.block
        self._found: dict[tuple[str, int], Projected] = {}

    def projected(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Projected:
        if (key := (family.name, chosen.start)) not in self._found:
            self._found[key] = self.sums.projected(family, shapes, chosen)
        score, terms, norm, live = self._found[key]
        return score, terms.copy(), norm, live


class Scorer:
    """A direction's score is a sum of terms over independent units, and a draw reweights them."""

    def __init__(self, sums: Summed, draws: Draws) -> None:
        self.sums, self.draws = sums, draws
        self.weights = np.ascontiguousarray(draws.multipliers * draws.sizes, dtype=np.float32)
        self.squared_weights = self.weights**2 if draws.is_parametric else None

    def score(self, family: DirectionFamily, shapes: Shapes) -> tuple[Scores, Squares]:
        # Draws that are used only once are best made just then, a block at a time in the cache.
        is_deferred = self.squared_weights is None and family.name not in POOLED
        units, columns = self.weights.shape
        kept = np.empty((len(family), units if is_deferred else columns), dtype=np.float32)

        def part(chosen: slice) -> Scores:
            own, terms = self._score(*self.sums.projected(family, shapes, chosen))
            kept[chosen] = terms if is_deferred else self._squares(own, terms, ALL_ROWS, ALL_ROWS)
            return own

        # A block holds whole hypotheses.
        pieces = blocks(len(family), self.sums.block // family.width * family.width)
        parts = [vars(part).values() for part in thread_map(part, pieces)]
        scores = Scores(*map(np.concatenate, zip(*parts, strict=True)))
        if is_deferred:
            return scores, partial(self._squares, scores, kept)
        return scores, lambda directions, columns: kept[directions, columns]

    def _score(
        self, score: Floats, terms: Floats, pooled: Floats, live: Flags
    ) -> tuple[Scores, Floats]:
        """The scores, and the terms that the draws reweight."""
        shown = self.draws.pieces.variance(terms) if self.draws.pieces else None
        terms = terms[:, : len(self.weights)]
        variance, floor, own = self._studentise(terms, shown, pooled, live)
        return Scores(score / np.sqrt(variance), live, variance, floor, own), terms

    def _studentise(
        self, terms: Floats, shown: Floats | None, pooled: Floats, live: Flags
    ) -> tuple[Floats, Floats, Floats]:
        """The parts of variance that `Scores` lists. If all draws share one, the terms take it in.

        `shown` is the variance that the terms show, where it is not the sum of their squares.
        """
        floor = np.where(live, (1 - OWN_VARIANCE_SHARE) * pooled, np.inf)
        if self.squared_weights is not None:
            variance = floor + OWN_VARIANCE_SHARE * (terms**2 @ self.squared_weights[:, 0])
            return variance, floor, np.full(len(terms), OWN_VARIANCE_SHARE)
        drawn = np.vecdot(terms, terms)
        shown = drawn if shown is None else shown
        variance = floor + OWN_VARIANCE_SHARE * shown
        # With skewed errors, a stretch that happens to hold no large one shows both a large
        # score and small terms. Its draws must not inherit all of that luck.
        boost = 1 + self.draws.shortfall_share * (pooled / (shown + 1e-20) - 1).clip(0, 100)
        boost *= (shown + 1e-20) / (drawn + 1e-20)
        terms *= np.sqrt(boost / variance).astype(np.float32)[:, None]
        return variance, variance / boost, np.zeros(len(terms))

    def _squares(self, scores: Scores, terms: Floats, directions: slice, columns: slice) -> Floats:
        terms = terms[directions]
        z = terms @ self.weights[:, columns]
        if self.squared_weights is not None:
            variance = terms**2 @ self.squared_weights[:, columns]
            variance *= OWN_VARIANCE_SHARE
            variance += scores.floor[directions, None].astype(np.float32)
            z /= np.sqrt(variance)
        if not columns.start:
            z[:, 0] = scores.z[directions]
        return np.square(z, out=z)
