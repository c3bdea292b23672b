"""Removing the effect of estimating θ, without forming the n × n projector."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, Ints, blocks, evenly_spaced, take
from misspec.numerics.effects import Effects
from misspec.numerics.sparse_columns import SparseColumns
from misspec.numerics.threads import thread_map

RANK_TOLERANCE = 1e-9
# A row with more is fitted exactly, but for rounding.
MAX_LEVERAGE = 0.999
# Up to this many columns, QR is quick.
SMALL_MATRIX = 64
# The Gram matrix squares the condition number, so it only serves well-conditioned columns.
GRAM_INFLATION_LIMIT = 1e7
ONE_PASS_INFLATION_LIMIT = 100
# A factor with no more levels than this costs less as columns than as a pass of its own.
FEW_LEVELS = 40
# A component of the residuals with less of its variance left is one that the fit sets to zero.
WHOLLY_FITTED = 1e-7
# From here on, a projection may trade its last digits for time and memory.
LONG_ROWS = 20_000


# Long matrices go in blocks that stay in the cache, and to threads in spans.
BLOCK_ROWS, SPAN_ROWS = 2048, 32_768


def orthonormalize(matrix: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of the columns' span, and `T` with `basis = matrix @ T`.

    Columns are scaled first, so their units cannot affect the rank.
    """
    if not matrix.shape[1]:
        return matrix, np.empty((0, 0))
    few = SparseColumns.of(matrix)
    gram, times = (few.gram(), few.times) if few else (matrix.T @ matrix, matrix.__matmul__)
    scale, transform, inflation = _from_gram(gram)
    if transform is None and len(gram) > SMALL_MATRIX:
        transform, inflation = _without_redundant(gram, scale, times)
    if transform is not None:
        basis = times(transform)
        if inflation < ONE_PASS_INFLATION_LIMIT:
            return basis, transform
        if (polish := inverse_cholesky(basis.T @ basis)) is not None:
            return basis @ polish, transform @ polish
    basis, triangle, pivots = linalg.qr(matrix * scale, mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > RANK_TOLERANCE))
    transform = np.zeros((matrix.shape[1], rank))
    transform[pivots[:rank]] = np.linalg.inv(triangle[:rank, :rank])
    return basis[:, :rank], scale[:, None] * transform


def _without_redundant(
    gram: Floats, scale: Floats, times: Callable[[Floats], Floats]
) -> tuple[Floats | None, float]:
    """As `_from_gram`, where some columns are exact sums of others, as when rows lack a level.
    Pivoted Cholesky finds them far faster than QR, and the rows themselves confirm it."""
    _, pivots, rank, _ = linalg.lapack.dpstrf(gram * scale * scale[:, None], tol=1e-11)
    kept, dropped = np.sort(pivots[:rank] - 1), pivots[rank:] - 1
    if not rank:
        return None, np.inf
    _, own, inflation = _from_gram(gram[np.ix_(kept, kept)])
    if own is None:
        return None, inflation
    transform = np.zeros((len(gram), rank))
    transform[kept] = own
    left = np.eye(len(gram))[:, dropped] - transform @ (transform.T @ gram[:, dropped])
    is_exact = (np.linalg.norm(times(left * scale[dropped]), axis=0) < RANK_TOLERANCE).all()
    return transform if is_exact else None, inflation


def leverage_in(basis: Floats) -> Floats:
    """The diagonal of the hat matrix of orthonormal columns."""
    return np.einsum("ij,ij->i", basis, basis)


def unfitted(leverage: Floats) -> Floats:
    """1 - h, the share of a row's variance that fitting leaves, kept safe to divide by."""
    return 1 - leverage.clip(max=MAX_LEVERAGE)


def _from_gram(gram: Floats) -> tuple[Floats, Floats | None, float]:
    """The columns' scales; `T`, if they are well conditioned; and their largest variance
    inflation factor, which stands in for the condition number."""
    norms = np.sqrt(gram.diagonal())
    scale = 1 / (norms + (norms == 0))
    inverse = inverse_cholesky(gram * scale * scale[:, None])
    inflation = np.inf if inverse is None else np.vecdot(inverse, inverse).max()
    if inverse is None or not inflation < GRAM_INFLATION_LIMIT:
        return scale, None, inflation
    return scale, scale[:, None] * inverse, inflation


def weighted_gram(matrix: Floats, factor: Floats | None) -> Floats:
    """The Gram matrix of the rows times their factors, with no copy larger than the cache."""
    if few := SparseColumns.of(matrix):
        return few.scaled(ALL_ROWS, factor).gram()

    def of_span(span: slice) -> Floats:
        gram = np.zeros((matrix.shape[1],) * 2)
        for rows in blocks(span.stop - span.start, BLOCK_ROWS):
            part = scale_rows(matrix[span][rows], None if factor is None else factor[span][rows])
            gram += part.T @ part
        return gram

    return np.sum(thread_map(of_span, blocks(len(matrix), SPAN_ROWS)), axis=0)


def transform_of(matrix: Floats, factor: Floats | None = None) -> Floats | None:
    """As `orthonormalize`'s `T`, good to nine digits. None if the columns are all but collinear."""
    return _from_gram(weighted_gram(matrix, factor))[1] if matrix.shape[1] else None


def independent_columns(gram: Floats, least: Floats | float) -> Flags:
    """Whether each column has more than its `least` squared norm outside the earlier ones."""
    inverse = inverse_cholesky(gram) if len(gram) else None
    if inverse is not None and (is_new := inverse.diagonal() ** -2 > least).all():
        return is_new
    gram, is_new = gram.copy(), np.zeros(len(gram), dtype=bool)
    for j, floor in enumerate(np.broadcast_to(least, len(gram))):
        if gram[j, j] > floor:
            is_new[j] = True
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return is_new


def inverse_cholesky(gram: Floats) -> Floats | None:
    triangle, failed = linalg.lapack.dpotrf(gram)
    return None if failed else linalg.lapack.dtrtri(triangle)[0]


def scale_rows(matrix: Floats, factor: Floats | None) -> Floats:
    """Multiply each row, or each entry of a vector, by its factor."""
    return matrix if factor is None else (matrix.T * factor).T


@dataclass(frozen=True)
class Projection:
    """The paper's Π, made oblique when the gradient is endogenous.

    `basis` spans the instruments and `dual` the gradient, with `basis.T @ dual = I`. A projected
    direction is orthogonal to the gradient, so an error in θ moves the statistic at second order.
    """

    basis: Floats
    dual: Floats
    # These are removed first. The basis and the dual are orthogonal to them.
    effects: Effects | None = None

    @classmethod
    def with_effects(
        cls,
        gradient: Floats,
        instruments: Floats | None,
        factors: Ints,
        root: Floats,
        is_rough: bool = False,
    ) -> Self:
        """`factors` is rows × factors. A level's column is `root` on its rows. If it `is_rough`,
        single precision will do."""
        codes = sorted(map(_dense_codes, factors.T), key=lambda codes: -codes.max())
        large = [factor for factor in codes if factor.max() >= FEW_LEVELS]
        # Each factor's levels add up to the same column, which is needed once.
        small = [
            (factor, level)
            for j, factor in enumerate(codes[len(large) :])
            for level in range(int(j > 0 or bool(large)), factor.max() + 1)
        ]
        effects = Effects(large, root) if large else None

        def beside(matrix: Floats) -> Floats:
            joined = np.empty((len(matrix), matrix.shape[1] + len(small)), order="F")
            joined[:, : matrix.shape[1]] = matrix
            for column, (factor, level) in zip(joined.T[matrix.shape[1] :], small, strict=True):
                np.multiply(root, factor == level, out=column)
            if effects is None:
                return joined
            used = effects.outside(joined, in_place=True).any(axis=0)
            return joined if used.all() else joined[:, used]

        gradient = beside(gradient)
        is_rough = is_rough and instruments is None
        plain = cls.in_single_precision(gradient, None, None) if is_rough else None
        plain = plain or cls.build(gradient, None if instruments is None else beside(instruments))
        return cls(plain.basis, plain.dual, effects)

    @classmethod
    def build(cls, gradient: Floats, instruments: Floats | None = None) -> Self:
        span = orthonormalize(gradient)[0]
        if instruments is None:
            return cls(span, span)
        exogenous = orthonormalize(instruments)[0]
        left, cosines, right = np.linalg.svd(exogenous.T @ span, full_matrices=False)
        kept = cosines > RANK_TOLERANCE
        return cls(exogenous @ left[:, kept], span @ (right[kept].T / cosines[kept]))

    @classmethod
    def in_single_precision(
        cls, gradient: Floats, factor: Floats | None, order: Ints | None
    ) -> Self | None:
        """Project on a long gradient, in this `order` if given, with no other copy of it. It is
        None if the columns are all but collinear."""
        count = len(gradient if order is None else order)
        if few := SparseColumns.of(gradient):
            few = few.scaled(ALL_ROWS if order is None else order, factor)
            if (transform := _from_gram(few.gram())[1]) is None:
                return None
            return cls(basis := few.times(transform, np.float32), basis)

        def part(rows: slice) -> Floats:
            some = gradient[rows] if order is None else take(gradient, order[rows])
            return scale_rows(some, take(factor, rows))

        # A rough T from some rows brings the columns near to orthonormal, where single
        # precision is enough to finish.
        first = transform_of(part(evenly_spaced(count, 4 * BLOCK_ROWS)).astype(float))
        if first is None:
            spans = blocks(count, SPAN_ROWS)
            grams = thread_map(lambda r: weighted_gram(part(r).astype(float), None), spans)
            first = _from_gram(np.sum(grams, axis=0))[1] if gradient.shape[1] else None
        if first is None:
            return None
        basis = np.empty((count, len(first)), dtype=np.float32)

        # Whole rows are written to their places far faster than each column is read from them.
        places = None if order is None or count < len(gradient) else _inverse(order)

        def filled(rows: slice) -> Floats:
            own = rows if places is None else places[rows]
            some = part(rows) if places is None else scale_rows(gradient[rows], take(factor, own))
            basis[own] = rough = (some @ first.astype(some.dtype)).astype(np.float32, copy=False)
            return rough.T @ rough

        pieces = list(blocks(count, 4 * BLOCK_ROWS))
        _, second, inflation = _from_gram(np.sum(thread_map(filled, pieces), axis=0, dtype=float))
        if second is None or inflation > ONE_PASS_INFLATION_LIMIT:
            return None
        second = second.astype(np.float32)
        thread_map(lambda rows: np.copyto(basis[rows], basis[rows] @ second), pieces)
        return cls(basis, basis)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def is_orthogonal(self) -> bool:
        return self.basis is self.dual

    @property
    def fitted_basis(self) -> Floats:
        """What `of_residual` removes outright."""
        return self.basis

    def for_scores(self, residual: Floats) -> Floats:
        """From a projected residual, the vector that a plain direction is scored on."""
        return residual

    @cached_property
    def leverage(self) -> Floats:
        own = leverage_in(self.fitted_basis)
        if self.effects is None:
            return own
        # This is exact for one factor. For several, it cannot reach 1 by the error of a sum.
        largest = self.effects.leverage_of(self.effects.factors[:1])
        return 1 - (1 - self.effects.leverage) * (1 - own / unfitted(largest)).clip(min=0)

    def without_effects(self, values: Floats) -> Floats:
        return values if self.effects is None else self.effects.remove(values)

    def of_residual(self, residual: Floats) -> Floats:
        residual = self.without_effects(residual)
        return residual - self.dual @ (self.basis.T @ residual.astype(self.basis.dtype, copy=False))

    def of_direction(self, direction: Floats) -> Floats:
        direction = self.without_effects(direction)
        inside = self.dual.T @ direction.astype(self.dual.dtype, copy=False)
        # Subtracting is several times faster where both lie alike in memory.
        is_by_column = direction.ndim == 2 and direction.flags.f_contiguous
        return direction - ((inside.T @ self.basis.T).T if is_by_column else self.basis @ inside)


def _inverse(permutation: Ints) -> Ints:
    places = np.empty_like(permutation)
    places[permutation] = np.arange(len(permutation))
    return places


def _dense_codes(codes: Ints) -> Ints:
    """Some rows of a table leave gaps in its codes."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


@dataclass(frozen=True)
class PartialProjection(Projection):
    """For one equation of several, which holds only part of the information on θ.

    With D its gradient, scaled so that the whole information is I, its fitted residuals have
    covariance M = I - DDᵀ. Directions are multiplied by √M and residuals divided by it, which
    keeps every score and its variance, and leaves a problem like a single equation's.
    """

    kept: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of_gradient(cls, gradient: Floats) -> Self:
        basis, sizes, _ = np.linalg.svd(gradient, full_matrices=False)
        return cls._of_shares(basis[:, sizes > 1e-6], sizes[sizes > 1e-6] ** 2, float)

    @classmethod
    def of_long_gradient(cls, gradient: Floats, factor: Floats | None) -> Self:
        """From the Gram matrix, in blocks. It is exact but for directions with a tiny share of the
        information, which the projection would hardly change."""
        pieces = list(blocks(len(gradient), BLOCK_ROWS))
        scaled = np.empty((len(gradient), gradient[:1].shape[1]))

        def filled(rows: slice) -> Floats:
            scaled[rows] = scale_rows(gradient[rows], take(factor, rows))
            return scaled[rows].T @ scaled[rows]

        shares, axes = np.linalg.eigh(np.sum(thread_map(filled, pieces), axis=0))
        shares, axes = shares[shares > 1e-7], axes[:, shares > 1e-7]
        basis, axes = scaled[:, : len(shares)], axes / np.sqrt(shares)
        thread_map(lambda rows: np.copyto(basis[rows], scaled[rows] @ axes), pieces)
        return cls._of_shares(basis, shares, np.float32)

    @classmethod
    def _of_shares(cls, basis: Floats, shares: Floats, precision: type) -> Self:
        kept = np.sqrt(np.where(1 - shares > WHOLLY_FITTED, 1 - shares, 0))
        return cls(basis, np.multiply(basis, 1 - kept, dtype=precision), None, kept)

    def on(self, rows: slice) -> Self:
        """Nearly the same on some of many rows. What the fit removes wholly, it still does."""
        order = np.argsort(self.kept, kind="stable")
        basis, triangle = np.linalg.qr(self.basis[rows][:, order])
        is_there = np.abs(triangle.diagonal()) > RANK_TOLERANCE
        basis, kept = basis[:, is_there], self.kept[order][is_there]
        return type(self)(basis, basis * (1 - kept), None, kept)

    @property
    def fitted_basis(self) -> Floats:
        return self.basis[:, self.kept == 0]

    def of_residual(self, residual: Floats) -> Floats:
        gain = np.divide(1, self.kept, out=np.zeros(self.rank), where=self.kept > 0) - 1
        return residual + self.basis @ scale_rows(self.basis.T @ residual, gain)

    def for_scores(self, residual: Floats) -> Floats:
        return self.of_direction(residual)
