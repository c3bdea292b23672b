"""Likelihood models with several linear predictors for each row. Each class of them is one file."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from misspec.errors import InputError
from misspec.models.design import Design
from misspec.models.fit import Equation, Moments, Traits
from misspec.models.irls import LOOSE_TOLERANCE, MAX_HALVINGS, MAX_STEPS
from misspec.models.jacobian import Jacobian
from misspec.models.regression import RegressionModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows
from misspec.numerics.projection import scale_rows
from misspec.numerics.threads import thread_map

# This bounds the squared length of a step, in standard errors.
TOLERANCE = 1e-12


@dataclass(frozen=True)
class LikelihoodModel(RegressionModel):
    """It is fitted by Fisher scoring, from the user's θ where there is one."""

    start: Floats | None = field(default=None, kw_only=True)

    def with_design(self, design: Design) -> Self:
        return replace(super().with_design(design), start=None)

    traits = Traits(is_unbounded=True, has_several_residuals=True)
    loss_name, chi_square_factor = "perplexity", 2.0

    @cached_property
    def weights(self) -> Floats:
        root = self.sample.root_weights
        return np.ones(len(self.sample)) if root is None else root**2

    @abstractmethod
    def first_guess(self) -> Floats: ...

    @abstractmethod
    def log_likelihood(self, theta: Floats) -> float: ...

    def package_log_likelihood(self, theta: Floats) -> float:
        """What another package reports for this model."""
        return self.log_likelihood(theta)

    @abstractmethod
    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        """The step, and its squared length in standard errors."""

    def estimate(self, rows: Rows) -> Floats:
        assert rows is ALL_ROWS
        theta = self.first_guess() if self.start is None else self.start
        with np.errstate(all="ignore"):
            height, gain = self.log_likelihood(theta), np.inf
            for _ in range(MAX_STEPS if np.isfinite(height) else 0):
                step, gain = self.scoring_step(theta)
                if not gain > TOLERANCE:
                    break
                for share in 0.5 ** np.arange(MAX_HALVINGS):
                    trial = self.log_likelihood(theta + share * step)
                    if trial >= height + 0.05 * share * gain - 1e-13 * abs(height):
                        break
                else:
                    break
                theta, height = theta + share * step, trial
        if not gain <= LOOSE_TOLERANCE:
            raise InputError(
                "The fit did not converge. Simplify the model, or look for separation: a term "
                "that predicts some outcome perfectly."
            )
        return theta

    def slopes_index(self, theta: Floats, matrix: Floats) -> Floats:
        """For a model that has no intercept, and whose θ starts with the design's slopes."""
        varies = np.ptp(self.design.matrix, axis=0) > 0
        return matrix[:, varies] @ theta[: varies.sum()]

    def moments(self, theta: Floats) -> Moments:
        return self.equations(theta)[0][1]


def partial_moments(
    outcome: Floats,
    score: Floats,
    variance: Floats,
    gradient: Floats,
    index: Floats | None,
    effect: Floats | None,
) -> Moments:
    """One equation, in the form of a GLM with its canonical link."""
    variance = variance.clip(min=1e-12 * variance.mean())
    return Moments(
        outcome, score, gradient, None, index, variance, variance, is_partial=True, effect=effect
    )


@dataclass(frozen=True)
class SystemModel(LikelihoodModel):
    """The predictors are linear in θ, with offsets: rows × predictors."""

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian: ...

    @property
    def offset_loading(self) -> Floats:
        """How the offset enters each predictor."""
        return np.eye(len(self.jacobian))[0]

    @cached_property
    def offsets(self) -> Floats | float:
        return 0.0 if self.offset is None else np.outer(self.offset, self.offset_loading)

    @abstractmethod
    def log_densities(self, predictors: Floats) -> Floats: ...

    @abstractmethod
    def scores(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Each row's derivatives in its predictors, and their expected covariance."""

    @abstractmethod
    def loadings(self, predictors: Floats) -> list[tuple[Equation, Floats]]:
        """For each equation, how a direction enters the predictors."""

    @abstractmethod
    def effect(self, predictors: Floats, loading: Floats, variance: Floats) -> Floats | None:
        """How fast `measure` moves along a loading, whose score has this variance."""

    def predictors(self, theta: Floats) -> Floats:
        return self.jacobian.predictors(theta) + self.offsets

    def shifted(self, theta: Floats, shift: Floats | float) -> Floats:
        """The predictors, with a shift where an offset would enter."""
        return self.predictors(theta) + np.multiply.outer(shift, self.offset_loading)

    def log_likelihood(self, theta: Floats) -> float:
        return float(self.weights @ self.log_densities(self.predictors(theta)))

    def loss(self, theta: Floats) -> Floats:
        return -2 * self.log_densities(self.predictors(theta))

    def _nearest(self, predictors: Floats) -> Floats:
        """The θ that comes nearest to these predictors."""
        return self.jacobian.nearest(predictors - self.offsets)

    def _weighted(self, values: Floats) -> Floats:
        return values if self.sample.weights is None else scale_rows(values, self.weights)

    def _whitening(self, information: Floats) -> Floats:
        if not self.names:
            return np.empty((0, 0))
        return self.jacobian.whitening(self._weighted(information))

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        scores, information = self.scores(self.predictors(theta))
        if not np.isfinite(information.sum() + scores.sum()):
            return theta, np.nan
        whitening = self._whitening(information)
        total = self.jacobian.total(self._weighted(scores)) @ whitening
        return whitening @ total, float(total @ total)

    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        scores, information = map(self._weighted, self.scores(self.predictors(theta)))
        whitening, total = self.jacobian.whitening(information), self.jacobian.total(scores)
        for held in folds:
            left = np.eye(whitening.shape[1]) - self.jacobian.information(
                information, whitening, held
            )
            score = (total - self.jacobian.total(scores, held)) @ whitening
            yield theta + whitening @ np.linalg.lstsq(left, score, rcond=1e-7)[0]

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        predictors = self.predictors(theta)
        scores, information = self.scores(predictors)
        whitening = self._whitening(information)

        def along(equation: Equation, loading: Floats) -> tuple[Equation, Moments]:
            crossed = np.tensordot(loading, information.T, 1).T
            gradient = self.jacobian.gradient(crossed, whitening)
            index = None if equation.assumption else predictors @ loading
            variance = crossed @ loading
            effect = self.effect(predictors, loading, variance)
            parts = scores @ loading, variance, gradient, index, effect
            return equation, partial_moments(self.outcome, *parts)

        return thread_map(lambda pair: along(*pair), self.loadings(predictors))


def category_at(ranks: Floats, probabilities: Floats) -> Floats:
    """Each row's quantile function, from rows × categories."""
    return 1.0 * np.sum(probabilities.cumsum(axis=1)[:, :-1] < ranks[:, None], axis=1)
