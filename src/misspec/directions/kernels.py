"""Kernels in blocks: a matrix product and an in-place `exp`."""

from dataclasses import dataclass

import numpy as np

from misspec.arrays import Floats, blocks, evenly_spaced
from misspec.threads import thread_map

MEDIAN_ROWS = 1000
BLOCK_CELLS = 2**17
# Below this share of the squared norms, a squared distance is rounding error.
ROUNDING = 1e-13


def _augmented(points: Floats, scale: float, is_left: bool) -> Floats:
    """Left and right factors whose product is `scale` times the squared distance."""
    norms = np.einsum("ij,ij->i", points, points)[:, None]
    ones = np.ones_like(norms)
    if is_left:
        return np.hstack([points, norms, ones])
    return scale * np.hstack([-2 * points, ones, norms])


def median_distance(points: Floats) -> float:
    """The paper's bandwidth. Where most rows coincide, the median of the positive distances."""
    for most in (MEDIAN_ROWS, 4 * MEDIAN_ROWS):
        some = points[evenly_spaced(len(points), most)]
        some = some - some.mean(axis=0)
        squared = _augmented(some, 1, True) @ _augmented(some, 1, False).T
        pairs = squared[np.tri(len(some), k=-1, dtype=bool)]
        floor = ROUNDING * pairs.max(initial=0)
        if floor > 0:
            positive = pairs > floor
            if 2 * np.count_nonzero(positive) <= len(pairs):
                pairs = pairs[positive]
            upper = len(pairs) // 2
            pairs.partition(upper)
            lower = pairs[upper] if len(pairs) % 2 else pairs[:upper].max()
            return float(np.sqrt(max(lower, 0)) + np.sqrt(pairs[upper])) / 2
    return 1.0


@dataclass(frozen=True)
class Kernel:
    """`exp(-‖x - x'‖² / σ)` for "gaussian", as in the paper; `exp(-‖x - x'‖ / σ)` otherwise."""

    name: str
    bandwidth: float

    def matrix(self, left: Floats, right: Floats) -> Floats:
        if self.name == "gaussian":
            values = _augmented(left, 1, True) @ _augmented(right, -1 / self.bandwidth, False).T
        else:
            # The square root would magnify the product's rounding near distance zero.
            from scipy.spatial.distance import cdist

            values = cdist(left, right)
            values *= -1 / self.bandwidth
        # The floor keeps `exp` and later products off the slow path for subnormal numbers.
        return np.exp(np.clip(values, -300, 0, out=values), out=values)

    def apply(self, points: Floats, centres: Floats, coefficients: Floats) -> Floats:
        """`matrix(points, centres) @ coefficients`, in memory that does not grow with the rows."""

        def in_cache(rows: slice) -> Floats:
            part = np.ascontiguousarray(points[rows])
            pieces = blocks(len(part), max(BLOCK_CELLS // len(centres), 64))
            return np.concatenate([self.matrix(part[p], centres) @ coefficients for p in pieces])

        return np.concatenate(thread_map(in_cache, blocks(len(points), 16_384)))
