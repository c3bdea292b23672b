"""Removing the effect of estimating θ, without forming the n × n projector."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import linalg

from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.effects import Effects, dummies

RANK_TOLERANCE = 1e-9
# Up to this size, calling LAPACK directly saves most of the time. Above it, SciPy's threads
# would compete with NumPy's.
SMALL_MATRIX = 64
# The Gram matrix squares the condition number, so it only serves well-conditioned columns.
GRAM_INFLATION_LIMIT = 1e7
ONE_PASS_INFLATION_LIMIT = 100
# A factor with no more levels than this costs less as columns than as a pass of its own.
FEW_LEVELS = 40
# A component of the residuals with less of its variance left is one that the fit sets to zero.
WHOLLY_FITTED = 1e-7


def orthonormalize(matrix: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of the columns' span, and `T` with `basis = matrix @ T`.

    Columns are scaled first, so their units cannot affect the rank.
    """
    if not matrix.shape[1]:
        return matrix, np.empty((0, 0))
    gram = matrix.T @ matrix
    norms = np.sqrt(gram.diagonal())
    scale = 1 / np.where(norms > 0, norms, 1)
    inverse = _inverse_cholesky(gram * scale * scale[:, None])
    # The largest variance inflation factor stands in for the condition number.
    inflation = np.inf if inverse is None else np.einsum("ij,ij->i", inverse, inverse).max()
    if inverse is not None and inflation < GRAM_INFLATION_LIMIT:
        transform = scale[:, None] * inverse
        basis = matrix @ transform
        if inflation < ONE_PASS_INFLATION_LIMIT:
            return basis, transform
        if (polish := _inverse_cholesky(basis.T @ basis)) is not None:
            return basis @ polish, transform @ polish
    basis, triangle, pivots = linalg.qr(matrix * scale, mode="economic", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > RANK_TOLERANCE))
    transform = np.zeros((matrix.shape[1], rank))
    transform[pivots[:rank]] = np.linalg.inv(triangle[:rank, :rank])
    return basis[:, :rank], scale[:, None] * transform


def _inverse_cholesky(gram: Floats) -> Floats | None:
    if len(gram) > SMALL_MATRIX:
        try:
            return np.linalg.inv(np.linalg.cholesky(gram).T)
        except np.linalg.LinAlgError:
            return None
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
    # Removed first. The basis and the dual are orthogonal to them.
    effects: Effects | None = None

    @classmethod
    def with_effects(
        cls, gradient: Floats, instruments: Floats | None, factors: Ints, root: Floats
    ) -> Self:
        """`factors` is rows × factors. A level's column is `root` on its rows."""
        codes = sorted(map(_dense_codes, factors.T), key=lambda codes: -codes.max())
        large = [factor for factor in codes if factor.max() >= FEW_LEVELS]
        small = [dummies(factor, root).toarray() for factor in codes[len(large) :]]
        if small:
            # Each factor's levels add up to the same column, which is needed once.
            small = [columns[:, int(j > 0 or bool(large)) :] for j, columns in enumerate(small)]
        effects = Effects(large, root) if large else None

        def beside(matrix: Floats) -> Floats:
            joined = np.vstack([matrix.T, *(columns.T for columns in small)]).T
            if effects is None:
                return joined
            joined = effects.outside(joined)
            used = joined.any(axis=0)
            return joined if used.all() else joined[:, used]

        plain = cls.build(beside(gradient), None if instruments is None else beside(instruments))
        return cls(plain.basis, plain.dual, effects)

    @classmethod
    def build(cls, gradient: Floats, instruments: Floats | None = None) -> Self:
        span = orthonormalize(gradient)[0]
        if instruments is None:
            return cls(span, span)
        tools = orthonormalize(instruments)[0]
        left, cosines, right = np.linalg.svd(tools.T @ span, full_matrices=False)
        kept = cosines > RANK_TOLERANCE
        return cls(tools @ left[:, kept], span @ (right[kept].T / cosines[kept]))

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

    @property
    def leverage(self) -> Floats:
        own = np.einsum("ij,ij->i", self.fitted_basis, self.fitted_basis)
        return own if self.effects is None else (own + self.effects.leverage).clip(max=1)

    def without_effects(self, values: Floats) -> Floats:
        return values if self.effects is None else self.effects.remove(values)

    def of_residual(self, residual: Floats) -> Floats:
        residual = self.without_effects(residual)
        return residual - self.dual @ (self.basis.T @ residual)

    def of_direction(self, direction: Floats) -> Floats:
        direction = self.without_effects(direction)
        return direction - self.basis @ (self.dual.T @ direction)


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
        basis, left = basis[:, sizes > 1e-6], 1 - sizes[sizes > 1e-6] ** 2
        kept = np.sqrt(np.where(left > WHOLLY_FITTED, left, 0))
        return cls(basis, basis * (1 - kept), None, kept)

    @property
    def fitted_basis(self) -> Floats:
        return self.basis[:, self.kept == 0]

    def of_residual(self, residual: Floats) -> Floats:
        gain = np.divide(1, self.kept, out=np.zeros(self.rank), where=self.kept > 0) - 1
        return residual + (self.basis * gain) @ (self.basis.T @ residual)

    def for_scores(self, residual: Floats) -> Floats:
        return self.of_direction(residual)
