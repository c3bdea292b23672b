"""Removing fixed effects without forming their dummies."""

from functools import cached_property

import numpy as np
from scipy import sparse

from misspec.errors import InputError
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.banded import BandedInverse
from misspec.numerics.threads import thread_map

# Beyond this many levels in the smaller factors, conjugate gradients replace an inverse.
DENSE_LEVELS = 600
LONG_ROWS = 10_000
TOLERANCE, MAX_STEPS = 1e-11, 5000
# A column with less of its norm outside the effects is one of them, but for rounding.
ABSORBED_SHARE = 1e-7


def dummies(codes: Ints, root: Floats) -> sparse.csr_array:
    """Rows × levels, each row multiplied by its root weight."""
    return sparse.csr_array((root, codes, np.arange(len(codes) + 1)))


class Effects:
    """The span of some factors' dummies. `factors` holds codes from 0, the largest factor first."""

    def __init__(self, factors: list[Ints], root: Floats) -> None:
        self.factors, self.root = factors, root
        self.mass = np.bincount(factors[0], root**2).clip(min=1e-300)
        # The columns have length 1, so that projecting on them is two products.
        self._first = dummies(factors[0], root / np.sqrt(self.mass)[factors[0]])

    @property
    def leverage(self) -> Floats:
        return self.leverage_of(self.factors)

    def leverage_of(self, factors: list[Ints]) -> Floats:
        """It is exact for one factor, and takes several as balanced."""
        left = np.ones(len(self.root))
        for codes in factors:
            left *= 1 - self.root**2 / np.bincount(codes, self.root**2).clip(min=1e-300)[codes]
        return 1 - left

    def remove(self, values: Floats, out: Floats | None = None) -> Floats:
        """Remove the effects from a vector, or from each column."""
        is_long = values.ndim == 2 and values.flags.f_contiguous and len(values) > LONG_ROWS
        if is_long and (len(self.factors) == 1 or self._others.shape[1] <= DENSE_LEVELS):
            # A sparse product would first copy the matrix into the other order.
            left = np.empty(values.shape, order="F") if out is None else out
            thread_map(lambda j: self.remove(values[:, j], left[:, j]), range(len(left.T)))
            return left
        within = self._within(values)
        if len(self.factors) > 1:
            within -= self._within(self._others @ self._solve(self._others.T @ within, values))
        if out is None:
            return within
        out[:] = within
        return out

    def outside(self, matrix: Floats, in_place: bool = False) -> Floats:
        """As `remove`, with exact zeros for the columns that the effects absorb."""
        before = np.einsum("ij,ij->j", matrix, matrix)
        left = self.remove(matrix, matrix if in_place else None)
        left[:, np.einsum("ij,ij->j", left, left) <= ABSORBED_SHARE**2 * before] = 0
        return left

    def _within(self, values: Floats) -> Floats:
        means = self._first @ (self._first.T @ values)
        return np.subtract(values, means, out=means)

    @cached_property
    def _others(self) -> sparse.csr_array:
        unit = (
            self.root / np.sqrt(np.bincount(f, self.root**2).clip(min=1e-300))[f]
            for f in self.factors[1:]
        )
        return sparse.hstack(
            [dummies(f, r) for f, r in zip(self.factors[1:], unit, strict=True)], format="csr"
        )

    @cached_property
    def _crossed(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return (self._others.T @ self._others).tocsr(), (self._first.T @ self._others).tocsr()

    @cached_property
    def _inverse(self) -> Floats:
        own, shared = self._crossed
        sizes, vectors = np.linalg.eigh((own - shared.T @ shared).toarray())
        kept = sizes > 1e-10
        return (vectors[:, kept] / sizes[kept]) @ vectors[:, kept].T

    @cached_property
    def _banded(self) -> BandedInverse | None:
        return BandedInverse.of(*self._crossed)

    def _solve(self, right: Floats, values: Floats) -> Floats:
        """The other factors' normal equations, once the first is removed; all columns at once."""
        if len(right) <= DENSE_LEVELS:
            return self._inverse @ right
        own, shared = self._crossed
        preconditioned = self._banded.times if self._banded else np.copy
        solution, left, step = np.zeros_like(right), right.copy(), preconditioned(right)
        size = np.sum(left * step, axis=0)
        # What is left of values inside the effects is rounding, and solving for that diverges.
        goal = TOLERANCE**2 * np.sum(np.square(values, dtype=float), axis=0)
        for _ in range(MAX_STEPS):
            if not (active := np.sum(left**2, axis=0) > goal).any():
                return solution
            image = own @ step - shared.T @ (shared @ step)
            length = active * size / np.sum(step * image, axis=0).clip(min=1e-300)
            solution += length * step
            left -= length * image
            fresh = preconditioned(left)
            size, before = np.sum(left * fresh, axis=0), size
            step = fresh + size / (before + 1e-300) * step
        raise InputError(
            "The fixed effects could not be removed: the factors are barely connected."
        )
