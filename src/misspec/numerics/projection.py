"""Removing the effect of estimating θ, without forming the n × n projector."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from misspec.numerics.arrays import Floats

RANK_TOLERANCE = 1e-9
# Up to this size, calling LAPACK directly saves most of the time. Above it, SciPy's threads
# would compete with NumPy's.
SMALL_MATRIX = 64
# The Gram matrix squares the condition number, so it only serves well-conditioned columns.
GRAM_INFLATION_LIMIT = 1e7
ONE_PASS_INFLATION_LIMIT = 100


def orthonormalize(matrix: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis of the columns' span, and `T` with `basis = matrix @ T`.

    Columns are scaled first, so their units cannot affect the rank.
    """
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
    def leverage(self) -> Floats:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def of_residual(self, residual: Floats) -> Floats:
        return residual - self.dual @ (self.basis.T @ residual)

    def of_direction(self, direction: Floats) -> Floats:
        return direction - self.basis @ (self.dual.T @ direction)
