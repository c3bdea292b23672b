"""Beta regression, with an equation for the mean and one for the log precision."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv, betaln, digamma, polygamma

from misspec.errors import InputError
from misspec.models.base import Model, Restated
from misspec.models.design import Design, Marked
from misspec.models.fit import Equation
from misspec.models.glm import named_family
from misspec.models.jacobian import Jacobian
from misspec.models.regression import Regression
from misspec.models.system import SystemModel
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats

MEAN_WEIGHT, PRECISION_WEIGHT = 0.8, 0.2


def build(regression: Regression, options: ModelOptions) -> Model:
    return beta_model(named_family("logit").link, regression)


def beta_model(link: Any, regression: Regression) -> "BetaModel":
    """Without a second design or a precision() term, the precision is constant."""
    regression, marked = regression.unmarked()
    precision = regression.second or Design(np.ones((len(regression.sample), 1)), ["Intercept"])
    if marked:
        precision = Design(
            np.hstack([precision.raw, marked.columns]), precision.names + marked.names
        )
    if regression.outcome.min() <= 0 or regression.outcome.max() >= 1:
        raise InputError(
            "Family 'beta' needs an outcome strictly between 0 and 1. For shares that reach 0 or "
            "1, use family 'binomial', which tests the mean alone."
        )
    return BetaModel(*regression.parts("beta"), precision, link, marked)


@dataclass(frozen=True)
class BetaModel(SystemModel):
    precision: Design
    link: Any
    marked: Marked | None = None

    def as_formula(self) -> Restated:
        is_plain = len(self.precision.names) == 1 and type(self.link).__name__ == "Logit"
        return Restated(self, ModelOptions(family="beta")) if is_plain else super().as_formula()

    @property
    def names(self) -> list[str]:
        return self.design.names + [f"precision: {name}" for name in self.precision.names]

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian.side_by_side([self.design.raw, self.precision.raw])

    null = "the outcome has a beta distribution, with the model's mean and precision"

    def first_guess(self) -> Floats:
        mean = self.outcome.mean()
        precision = max(mean * (1 - mean) / self.outcome.var() - 1, 0.5)
        return self._nearest(np.tile([self.link(mean), np.log(precision)], (len(self.outcome), 1)))

    def _shapes(self, predictors: Floats) -> Floats:
        mean = self.link.inverse(predictors[:, 0])
        return np.column_stack([mean, 1 - mean]) * np.exp(predictors[:, 1:])

    @property
    def _logs(self) -> Floats:
        return np.column_stack([np.log(self.outcome), np.log1p(-self.outcome)])

    def log_densities(self, predictors: Floats) -> Floats:
        shapes = self._shapes(predictors)
        return np.sum((shapes - 1) * self._logs, axis=1) - betaln(*shapes.T)

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        matrix = matrix[:, self.marked.is_plain] if self.marked else matrix
        return self.link.inverse(matrix @ theta[: matrix.shape[1]] + offset)

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        return betaincinv(*self._shapes(self.shifted(theta, shift)).T, ranks).clip(
            1e-300, 1 - 1e-16
        )

    def scores(self, predictors: Floats) -> tuple[Floats, Floats]:
        """They are found in the two shapes first, and then by the chain rule."""
        shapes, precision = self._shapes(predictors), np.exp(predictors[:, 1:])
        scores = self._logs - digamma(shapes) + digamma(precision)
        information = (
            polygamma(1, shapes)[:, :, None] * np.eye(2) - polygamma(1, precision)[:, :, None]
        )
        slope = self.link.inverse_deriv(predictors[:, :1]) * precision
        chain = np.stack([slope * [1, -1], shapes], axis=1)
        return np.einsum("ikj,ij->ik", chain, scores), chain @ information @ chain.transpose(
            0, 2, 1
        )

    def loadings(self, predictors: Floats) -> list[tuple[Equation, Floats]]:
        mean, precision = np.eye(2)
        return [
            (Equation("in the mean equation", MEAN_WEIGHT), mean),
            (Equation("in the precision equation", PRECISION_WEIGHT, mark="precision"), precision),
        ]

    def effect(self, predictors: Floats, loading: Floats, variance: Floats) -> Floats | None:
        return self.link.inverse_deriv(predictors[:, 0]) if loading[0] else None
