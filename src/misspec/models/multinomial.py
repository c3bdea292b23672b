"""The multinomial logit. The first category is the baseline."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_softmax

from misspec.errors import InputError
from misspec.models.base import Model, Restated
from misspec.models.fit import Equation
from misspec.models.jacobian import Jacobian
from misspec.models.regression import Regression
from misspec.models.system import SystemModel, category_at
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats

MOST_CATEGORIES = 30
MIN_CATEGORY_ROWS = 2


def check_categories(codes: Floats, categories: tuple[str, ...]) -> None:
    if not 2 <= len(categories) <= MOST_CATEGORIES:
        raise InputError(
            f"The outcome has {len(categories)} categories; it needs 2 to {MOST_CATEGORIES}."
        )
    counts = np.bincount(codes.astype(int), minlength=len(categories))
    if counts.min() < MIN_CATEGORY_ROWS:
        raise InputError(
            f"The category {categories[counts.argmin()]!r} occurs in only {counts.min()} row. "
            "Merge it with another."
        )


def build(regression: Regression, options: ModelOptions) -> Model:
    check_categories(regression.outcome, regression.categories)
    count, offset = len(regression.categories), regression.offset
    if offset is not None and offset.shape[1:] != (count,):
        raise InputError(
            "A multinomial model takes no offset or exposure, unless the formula gives one for "
            f"each of the {count} categories, as in offset(a, b, ...)."
        )
    return MultinomialModel(*regression.parts("multinomial logit"), regression.categories)


@dataclass(frozen=True)
class MultinomialModel(SystemModel):
    """Its offset, if it has one, is rows × categories."""

    categories: tuple[str, ...]

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family="multinomial"))

    @property
    def names(self) -> list[str]:
        return [f"{level}: {name}" for level in self.categories[1:] for name in self.design.names]

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian.side_by_side([self.design.raw] * (len(self.categories) - 1))

    @cached_property
    def offsets(self) -> Floats | float:
        return _over_the_baseline(0.0 if self.offset is None else self.offset)

    null = "the model gives each category's probability"
    effects_on = "each category's probability"
    measure = "the worst category's predicted probability", True

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def _logs(self, predictors: Floats) -> Floats:
        return log_softmax(np.pad(predictors, ((0, 0), (1, 0))), axis=1)

    def log_densities(self, predictors: Floats) -> Floats:
        return self._logs(predictors)[np.arange(len(predictors)), self.outcome.astype(int)]

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        slopes = theta.reshape(len(self.categories) - 1, matrix.shape[1])
        return np.exp(self._logs(matrix @ slopes.T + _over_the_baseline(offset)))

    @property
    def effect_labels(self) -> list[str]:
        return list(self.categories)

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        return category_at(ranks, np.exp(self._logs(self.shifted(theta, shift))))

    def scores(self, predictors: Floats) -> tuple[Floats, Floats]:
        probability = np.exp(self._logs(predictors)[:, 1:])
        chosen = self.outcome[:, None] == np.arange(1, len(self.categories))
        others = np.eye(predictors.shape[1]) - probability[:, None, :]
        return chosen - probability, probability[:, :, None] * others

    def loadings(self, predictors: Floats) -> list[tuple[Equation, Floats]]:
        """Each category's own utility, the baseline's too; with two, they are the same equation."""
        count = predictors.shape[1]
        own = [
            *zip(self.categories[1:], np.eye(count), strict=True),
            (self.categories[0], -np.ones(count)),
        ]
        own = own[: 1 if count == 1 else None]
        return [(Equation(f"for category `{level}`", 1 / len(own)), unit) for level, unit in own]

    def effect(self, predictors: Floats, loading: Floats, variance: Floats) -> Floats:
        return variance


def _over_the_baseline(offset: Any) -> Floats | float:
    return offset[:, 1:] - offset[:, :1] if np.ndim(offset) else 0.0
