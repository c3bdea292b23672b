"""Two crossed clusterings: rows are independent only if they share neither cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import check_clusters
from misspec.dependence.pieces import Pieces, by_unit
from misspec.doubts import Doubt
from misspec.numerics.arrays import Flags, Floats, Ints, is_nested, recode
from misspec.numerics.randomness import stream

# By chance V₁ + V₂ - V₁₂ can be tiny or negative. It is held to this share of either one-way
# variance; holding it to all of it makes the test reject too rarely.
FLOOR = 0.75
# Between independent cells in G₁ by G₂ clusters, the excess has variance 1.5 (1/G₁ + 1/G₂) V₁₂².
# Half of it counts at this many standard errors.
CLEAR_EXCESS = 2.0


@dataclass(frozen=True)
class _Crossed(Pieces):
    """The sums by the first clustering, by the second, and by their cells."""

    first: int

    def variance(self, terms: Floats) -> Floats:
        """V₁ + V₂ - V₁₂."""
        parts = np.split(terms, [self.first, self.drawn], axis=-1)
        one, other, cells = (Pieces.variance(self, part) for part in parts)
        return np.maximum(one + other - cells, FLOOR * np.maximum(one, other))


@dataclass(frozen=True)
class _Assigned(Pieces):
    """Each cell takes the sign of one of its two clusters, chosen at random. Between independent
    cells, flipping those signs is exact. After their sums come the terms of `crossed`, and last
    each cluster's sum of the direction, times the standard deviation of its random effect."""

    crossed: _Crossed
    # The random effects have this share of the residuals' variance.
    shared: float

    def variance(self, terms: Floats) -> Floats:
        """To the dealt sums it adds what random effects would. What V₁ + V₂ - V₁₂ has beyond both
        counts as far as it is clear of noise."""
        first, both, whole = self.crossed.first, self.crossed.drawn, self.crossed.matrix.shape[0]
        parts = np.split(terms, both + np.array([0, first, both, whole]), axis=-1)
        dealt, one, other, cells, effects = (Pieces.variance(self, part) for part in parts)
        # The dealt sums hold a quarter of the pairs of cells that share a cluster.
        expected = dealt + 0.75 * (effects - self.shared * cells).clip(min=0)
        excess = (one + other - cells - expected).clip(min=0)
        noise = CLEAR_EXCESS**2 * 1.5 * (1 / first + 1 / (both - first))
        clearness = (excess / (cells + 1e-20)).clip(max=1e4) ** 4 / noise**2
        return expected + excess * clearness / (1 + clearness)


class TwoWay(Dependence):
    has_plain_units = False
    noun = "clusters"

    @cached_property
    def _codes(self) -> list[Ints]:
        """The clustering with fewer clusters first."""
        return sorted(self.labels.values(), key=lambda codes: codes.max())

    @property
    def unit(self) -> Ints:
        return self._codes[0]

    @property
    def n_clusters(self) -> int:
        return self.n_units

    def order(self, rng: np.random.Generator) -> Ints:
        """Every head of this order is some of one clustering crossed with some of the other."""
        places = [rng.random(codes.max() + 1)[codes] for codes in self.labels.values()]
        order = rng.permutation(self.rows)
        return order[np.argsort(np.maximum(*places)[order], kind="stable")]

    def cut_near(self, position: int) -> int:
        return position

    def apart_from(self, cut: int) -> Flags:
        one, other = (~np.isin(codes, codes[:cut]) for codes in self._codes)
        return one & other

    def nests(self, codes: Ints) -> bool:
        return any(is_nested(codes, clusters) for clusters in self._codes)

    def are_apart(self, one: Ints, other: Ints) -> Flags:
        return np.logical_and(*(codes[one] != codes[other] for codes in self._codes))

    def pieces(self, residual: Floats, most: int | None = None) -> _Crossed:
        one, other = self._codes
        groupings = one, other, recode(one * (other.max() + 1) + other)
        parts = [_sketch(codes, residual, most) for codes in groupings]
        first, second = parts[0].shape[0], parts[1].shape[0]
        return _Crossed(sparse.vstack(parts, format="csc"), first + second, first)

    def search_pieces(self, residual: Floats, loading: Floats, most: int) -> Pieces:
        one, other = self._codes
        cell, crossed = recode(one * (other.max() + 1) + other), self.pieces(residual, most)
        is_first = (stream(0, "cells").random(cell.max() + 1) < 0.5)[cell]
        dealt = [
            _sketch(one, residual * is_first, most),
            _sketch(other, residual * ~is_first, most),
        ]
        scores, masses = residual * loading, loading**2
        variances = [_effects_variance(codes, cell, scores, masses) for codes in self._codes]
        effects = [
            _sketch(codes, np.sqrt(variance) * loading, most)
            for codes, variance in zip(self._codes, variances, strict=True)
        ]
        totals, sizes = np.bincount(cell, scores), np.bincount(cell, masses)
        shared = sum(variances) * (sizes @ sizes) / (totals @ totals)
        matrix = sparse.vstack([*dealt, crossed.matrix, *effects], format="csc")
        return _Assigned(matrix, crossed.drawn, crossed, float(shared))

    def check(self) -> list[Doubt]:
        return list(dict.fromkeys(text for codes in self._codes for text in check_clusters(codes)))


def _effects_variance(codes: Ints, cell: Ints, scores: Floats, masses: Floats) -> float:
    """A moment estimate, from the pairs of rows that share this cluster and no cell."""
    products, pairs = (
        np.sum(np.bincount(codes, values) ** 2) - np.sum(np.bincount(cell, values) ** 2)
        for values in (scores, masses)
    )
    return max(float(products) / max(float(pairs), 1.0), 0.0)


def _sketch(codes: Ints, residual: Floats, most: int | None) -> sparse.csc_array:
    """Merged clusters may share the other clustering, so they are merged with random signs."""
    count = int(codes.max()) + 1
    if most is None or count <= most:
        return by_unit(codes, residual)
    rng = stream(0, "sketch")
    signs, places = rng.choice([-1.0, 1.0], count), rng.permutation(count) % most
    return by_unit(places[codes], residual * signs[codes])
