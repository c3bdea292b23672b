"""Two crossed clusterings: rows are independent only if they share neither cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import check_clusters
from misspec.dependence.pieces import Pieces, by_unit
from misspec.numerics.arrays import Flags, Floats, Ints, is_nested, recode
from misspec.numerics.randomness import stream

# By chance V₁ + V₂ - V₁₂ can be tiny or negative. It is held to this share of either one-way
# variance; holding it to all of it makes the test reject too rarely.
FLOOR = 0.75


@dataclass(frozen=True)
class _Crossed(Pieces):
    """The sums by the first clustering, by the second, and by their cells."""

    first: int

    def variance(self, terms: Floats) -> Floats:
        """V₁ + V₂ - V₁₂."""
        parts = np.split(terms, [self.first, self.drawn], axis=-1)
        one, other, cells = (Pieces.variance(self, part) for part in parts)
        return np.maximum(one + other - cells, FLOOR * np.maximum(one, other))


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

    def independent_neighbours(self) -> Flags:
        one, other = (codes[1:] != codes[:-1] for codes in self._codes)
        return one & other

    def pieces(self, residual: Floats, most: int | None = None) -> Pieces:
        one, other = self._codes
        groupings = one, other, recode(one * (other.max() + 1) + other)
        parts = [_sketch(codes, residual, most) for codes in groupings]
        first, second = parts[0].shape[0], parts[1].shape[0]
        return _Crossed(sparse.vstack(parts, format="csc"), first + second, first)

    def check(self) -> list[str]:
        return list(dict.fromkeys(text for codes in self._codes for text in check_clusters(codes)))


def _sketch(codes: Ints, residual: Floats, most: int | None) -> sparse.csc_array:
    """Merged clusters may share the other clustering, so they are merged with random signs."""
    count = int(codes.max()) + 1
    if most is None or count <= most:
        return by_unit(codes, residual)
    rng = stream(0, "sketch")
    signs, places = rng.choice([-1.0, 1.0], count), rng.permutation(count) % most
    return by_unit(places[codes], residual * signs[codes])
