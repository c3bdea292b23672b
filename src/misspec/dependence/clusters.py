"""Independent clusters of rows."""

import numpy as np

from misspec.dependence.base import FEW_UNITS, Dependence, with_group_effects
from misspec.doubts import Doubt
from misspec.errors import InputError
from misspec.numerics.arrays import Floats, Ints

MIN_CLUSTERS = 10
FEW_CLUSTERS = 30
# A correlation between neighbours is simulated from so many standard errors on, and up to this.
CLEAR_CARRY, LARGEST_CARRY = 3, 0.98


class Clusters(Dependence):
    noun = "clusters"

    @property
    def unit(self) -> Ints:
        return self.labels["cluster"]

    @property
    def n_clusters(self) -> int:
        return self.n_units

    def order(self, rng: np.random.Generator) -> Ints:
        order = rng.permutation(self.rows)
        place = rng.permutation(self.n_units)
        return order[np.argsort(place[self.unit[order]], kind="stable")]

    def cut_near(self, position: int) -> int:
        if position <= 0:
            return position
        return position + int(np.sum(self.unit[position:] == self.unit[position - 1]))

    def _draw_scores(self, scores: Floats, rng: np.random.Generator) -> Floats:
        """A panel's errors drift within a cluster, and fixed effects cannot absorb that. So where
        each row follows the one before it there, the rest is an AR(1)."""
        from scipy.signal import lfilter

        order, sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        within = (scores - (np.bincount(self.unit, scores) / sizes)[self.unit])[order]
        follows = np.diff(self.unit[order]) == 0
        before, after = within[:-1][follows], within[1:][follows]
        carry = before @ after / (np.linalg.norm(before) * np.linalg.norm(after) + 1e-300)
        # Removing the clusters' means lowers it by about this much (Nickell's bias).
        carry = min(carry + (1 + carry) * len(sizes) / max(len(before), 1), LARGEST_CARRY)
        if carry * np.sqrt(len(before)) < CLEAR_CARRY:
            return super()._draw_scores(scores, rng)
        shocks, own = rng.standard_normal(self.rows), np.empty(self.rows)
        shocks[1:][follows] *= np.sqrt(1 - carry**2)
        for rows in np.split(np.arange(self.rows), np.cumsum(sizes)[:-1]):
            own[order[rows]] = lfilter([1], [1, -carry], shocks[rows])
        return with_group_effects(scores, [self.unit], rng, own)

    def check(self) -> list[Doubt]:
        return check_clusters(self.unit)


def check_clusters(codes: Ints, few: int = FEW_CLUSTERS) -> list[Doubt]:
    return check_cluster_sizes(np.bincount(codes), few)


def check_cluster_sizes(sizes: Ints, few: int = FEW_CLUSTERS) -> list[Doubt]:
    if len(sizes) < MIN_CLUSTERS:
        raise InputError(f"Too few clusters: {len(sizes)}. A test needs at least {MIN_CLUSTERS}.")
    if len(sizes) < few:
        return [
            Doubt(f"With only {len(sizes)} clusters, a misfit must be large to show.", FEW_UNITS)
        ]
    if sizes.sum() ** 2 / (sizes @ sizes) < MIN_CLUSTERS:
        return [
            Doubt(
                "A few clusters hold most of the rows, so a misfit must be large to show.",
                FEW_UNITS,
            )
        ]
    return []
