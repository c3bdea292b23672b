"""Laplace's approximation to the likelihood, and its exact derivatives.

With Z the rows' loadings on the effects u, and W the observed information, H = I + ZᵀWZ. The log
likelihood is Σ log f - ½‖u‖² - ½ log |H| at the mode of u.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from misspec.models.mixed.laws import Law
from misspec.models.mixed.layout import Layout
from misspec.numerics.arrays import Floats, Ints

MOST_STEPS, MOST_HALVINGS, TOLERANCE = 100, 40, 1e-13
# The logarithm of a dispersion takes this step in a central difference.
DISPERSION_STEP = 1e-4


@dataclass(frozen=True)
class Slopes:
    """The log likelihood's derivatives in each row's index, in Λ, and in the log dispersion."""

    index: Floats
    root: Floats
    dispersion: float


def nudged(law: Law) -> tuple[Law, Law]:
    below, above = law.dispersion * np.exp([-DISPERSION_STEP, DISPERSION_STEP])
    return replace(law, dispersion=below), replace(law, dispersion=above)


class Hessian:
    """The largest grouping's block is diagonal by level. The rest is its Schur complement."""

    def __init__(self, layout: Layout, loadings: Floats, information: Floats) -> None:
        self.layout, k, levels = layout, layout.width, layout.levels
        products = loadings[:, :, None] * (loadings * information[:, None])[:, None, :]
        places, first, others = layout.places, layout.first, layout.others

        def summed(rows: Ints, columns: Ints, values: Floats, shape: tuple[int, int]) -> Floats:
            cells = rows[:, :, None] * shape[1] + columns[:, None, :]
            return np.bincount(cells.ravel(), values.ravel(), shape[0] * shape[1]).reshape(shape)

        own = summed(places[:, :k], places[:, :k] % k, products[:, :k, :k], (first, k))
        own = own.reshape(levels, k, k) + np.eye(k)
        self.inverse = 1 / own if k == 1 else np.linalg.inv(own)
        self.by_level = np.log(own[:, 0, 0]) if k == 1 else np.linalg.slogdet(own)[1]
        rest = places[:, k:] - first
        shared = summed(places[:, :k], rest, products[:, :k, k:], (first, others))
        self.carried = (self.inverse @ shared.reshape(levels, k, others)).reshape(first, others)
        self.schur = summed(rest, rest, products[:, k:, k:], (others, others)) + np.eye(others)
        self.schur -= shared.T @ self.carried

    @cached_property
    def log_determinant(self) -> float:
        return float(self.by_level.sum() + np.linalg.slogdet(self.schur)[1])

    def solve(self, right: Floats) -> Floats:
        """For one vector, or for each column."""
        layout = self.layout
        top, bottom = right[: layout.first], right[layout.first :]
        bottom = np.linalg.solve(self.schur, bottom - self.carried.T @ top)
        own = (self.inverse @ top.reshape(layout.levels, layout.width, -1)).reshape(top.shape)
        return np.concatenate([own - self.carried @ bottom, bottom])

    def times_own(self, loadings: Floats) -> Floats:
        """H⁻¹ times each row's loadings, at that row's own places."""
        layout, k = self.layout, self.layout.width
        top, rest = layout.places[:, :k], layout.places[:, k:] - layout.first
        bottom = np.linalg.inv(self.schur)
        across, shape = -self.carried @ bottom, (layout.levels, k, layout.others)
        own = self.inverse - across.reshape(shape) @ self.carried.reshape(shape).transpose(0, 2, 1)
        covariance = np.empty((*loadings.shape, loadings.shape[1]))
        covariance[:, :k, :k] = own[layout.codes]
        covariance[:, :k, k:] = across[top[:, :, None], rest[:, None, :]]
        covariance[:, k:, :k] = covariance[:, :k, k:].transpose(0, 2, 1)
        covariance[:, k:, k:] = bottom[rest[:, :, None], rest[:, None, :]]
        return np.einsum("iab,ib->ia", covariance, loadings)


class Laplace:
    def __init__(
        self, layout: Layout, law: Law, fixed: Floats, root: Floats, start: Floats | None = None
    ) -> None:
        """The mode is found by Newton's method with step halving."""
        self.layout, self.law, self.fixed, self.loadings = layout, law, fixed, layout.raw @ root
        self.mode = np.zeros(layout.size) if start is None else start
        height = self._height(self.mode)
        for _ in range(MOST_STEPS):
            self.index = fixed + self.on_rows(self.mode)
            self.score, self.information, self._bend = law.derivatives(self.index)
            self.hessian = Hessian(layout, self.loadings, self.information)
            slope = layout.totals(self.loadings * self.score[:, None]) - self.mode
            step = self.hessian.solve(slope)
            if not slope @ step > TOLERANCE:
                break
            for share in 0.5 ** np.arange(MOST_HALVINGS):
                if (trial := self._height(self.mode + share * step)) > height - 1e-11 * abs(height):
                    break
            self.mode, height = self.mode + share * step, trial
        self.log_likelihood = height - self.hessian.log_determinant / 2

    def on_rows(self, effects: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.loadings, effects[self.layout.places])

    def _height(self, effects: Floats) -> float:
        densities = self.law.log_density(self.fixed + self.on_rows(effects))
        return float(densities.sum() - effects @ effects / 2)

    @cached_property
    def _spread(self) -> Floats:
        return self.hessian.times_own(self.loadings)

    @cached_property
    def variance(self) -> Floats:
        """Of each row's index, given the data."""
        return np.einsum("ij,ij->i", self._spread, self.loadings)

    @cached_property
    def skew(self) -> Floats:
        """From the effects' mode to their mean, to second order."""
        pull = -self.variance * self._bend / 2
        return self.hessian.solve(self.layout.totals(self.loadings * pull[:, None]))

    @cached_property
    def slopes(self) -> Slopes:
        places, shift, law = self.layout.places, self.on_rows(self.skew), self.law
        residual = self.score - self.variance * self._bend / 2 - self.information * shift
        by_place = residual[:, None] * self.mode[places] + self.score[:, None] * self.skew[places]
        by_place -= self.information[:, None] * self._spread

        def at(other: Law) -> float:
            score, information, _ = other.derivatives(self.index)
            return (
                other.log_density(self.index).sum()
                + shift @ score
                - self.variance @ information / 2
            )

        below, above = map(at, nudged(law)) if law.dispersion_name else (0.0, 0.0)
        return Slopes(residual, self.layout.raw.T @ by_place, (above - below) / 2 / DISPERSION_STEP)

    @property
    def losses(self) -> Floats:
        """Minus twice the log likelihood, shared out among the rows."""
        places, leverage = self.layout.places, self.variance * self.information + 1e-300
        prior = (self.mode**2 / np.bincount(places.ravel()))[places].sum(axis=1)
        volume = self.hessian.log_determinant * leverage / leverage.sum()
        return prior + volume - 2 * self.law.log_density(self.index)

    def moved(self, change: Floats) -> Floats:
        """M = W - WZH⁻¹ZᵀW times each column: how a change in the index moves the residuals."""
        matrix, weights = self.layout.matrix(self.loadings), self.information[:, None]
        return weights * (change - matrix @ self.hessian.solve(matrix.T @ (weights * change)))
