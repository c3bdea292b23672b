"""Kernels in blocks: a matrix product and an in-place `exp`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from misspec.numerics.arrays import ALL_ROWS, Floats, blocks, evenly_spaced
from misspec.numerics.threads import thread_map

MEDIAN_ROWS = 1000
BLOCK_CELLS = 2**16
# This keeps `exp` and later products off the slow path for subnormal numbers.
SMALLEST_EXPONENT = -300.0
# Below this share of the squared norms, a squared distance is rounding error.
ROUNDING = 1e-13
# Single precision serves up to this exponent, and down to values of this size.
SINGLE_EXPONENT, SINGLE_SMALLEST = 50.0, 1e-12


def _factors(left: Floats, right: Floats, scale: float) -> tuple[Floats, Floats]:
    """Two matrices whose product is `scale` times the squared distances."""
    width = left.shape[1]
    first = np.ones((len(left), width + 2), dtype=left.dtype)
    second = np.full((width + 2, len(right)), scale, dtype=left.dtype)
    first[:, :width], first[:, -2] = left, np.einsum("ij,ij->i", left, left)
    second[:width] *= -2 * right.T
    second[-1] *= np.einsum("ij,ij->i", right, right)
    return first, second


@lru_cache(maxsize=8)
def _below_diagonal(size: int) -> Any:
    return np.tri(size, k=-1, dtype=bool)


def _squared_distances(points: Floats) -> Floats:
    """The squared distances of all pairs, in no useful order."""
    first, second = _factors(points, points, 1.0)
    pairs, filled = np.empty(len(points) * (len(points) - 1) // 2), 0
    for rows in blocks(len(points), 64):
        size = rows.stop - rows.start
        within = (first[rows] @ second[:, rows])[_below_diagonal(size)]
        target = pairs[filled : filled + size * rows.start + len(within)]
        target[: len(within)] = within
        np.matmul(first[rows], second[:, : rows.start], out=target[len(within) :].reshape(size, -1))
        filled += len(target)
    return pairs


def median_distance(points: Floats) -> float:
    """The paper's bandwidth. Where most rows coincide, the median of the positive distances."""
    for most in (MEDIAN_ROWS, 4 * MEDIAN_ROWS):
        some = points[evenly_spaced(len(points), most)]
        pairs = _squared_distances(some - some[0])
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

    def blocks_of(
        self, left: Floats, right: Floats, floor: float = SMALLEST_EXPONENT
    ) -> Callable[[slice, slice], Floats]:
        """A function from rows and columns to that block of the kernel matrix."""
        first, second = _factors(left, right, -1 / self.bandwidth)

        def block(rows: slice, columns: slice) -> Floats:
            if self.name == "gaussian":
                values = first[rows] @ second[:, columns]
            else:
                # The square root would magnify the product's rounding near distance zero.
                from scipy.spatial.distance import cdist

                values = cdist(left[rows], right[columns])
                values *= -1 / self.bandwidth
            return np.exp(values.clip(floor, 0, out=values), out=values)

        return block

    def matrix(self, left: Floats, right: Floats) -> Floats:
        return self.blocks_of(left, right)(ALL_ROWS, ALL_ROWS)

    def apply(self, points: Floats, centres: Floats, coefficients: Floats) -> Floats:
        """`matrix(points, centres) @ coefficients`, in memory that does not grow with the rows."""

        def in_cache(rows: slice) -> Floats:
            block = self.blocks_of(points[rows], centres)
            pieces = blocks(rows.stop - rows.start, max(BLOCK_CELLS // len(centres), 64))
            return np.concatenate([block(piece, ALL_ROWS) @ coefficients for piece in pieces])

        return np.concatenate(thread_map(in_cache, blocks(len(points), 16_384)))

    def roughly(
        self,
        points_of: Callable[[slice], Floats],
        count: int,
        centres: Floats,
        coefficients: Floats,
    ) -> Floats | None:
        """As `apply`, in single precision, for `count` points that come as columns × rows. None
        where that would lose the fourth digit: far from the origin, or far from every centre."""
        scale, width = -1 / self.bandwidth, centres.shape[1]
        if self.name != "gaussian" or np.sum(centres**2, axis=1).max() * scale < -SINGLE_EXPONENT:
            return None
        right = _factors(centres[:1], centres, scale)[1].T.astype(np.float32)
        unit = np.abs(coefficients).max()
        weights = (coefficients / unit).astype(np.float32)

        def of_span(span: slice) -> Floats:
            left = np.ones((width + 2, span.stop - span.start), dtype=np.float32)
            left[:width] = points_of(span)
            left[width] = np.einsum("ij,ij->j", left[:width], left[:width])
            pieces = blocks(left.shape[1], max(2 * BLOCK_CELLS // len(centres), 64))
            exponents = (right @ left[:, rows] for rows in pieces)
            return np.concatenate([weights @ np.exp(own, out=own) for own in exponents])

        with np.errstate(all="ignore"):
            values = np.concatenate(thread_map(of_span, blocks(count, 8192)))
        is_sound = np.isfinite(values).all() and np.median(np.abs(values[:9999])) > SINGLE_SMALLEST
        return unit * values.astype(float) if is_sound else None
