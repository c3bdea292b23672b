"""The multinomial logit. The first category is the baseline."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from misspec.errors import InputError
from misspec.models.base import Equation, Model
from misspec.models.regression import Regression
from misspec.models.system import SystemModel, side_by_side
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
    check_categories(regression.outcome, categories := regression.categories)
    if regression.offset is not None:
        raise InputError("A multinomial model takes no offset or exposure.")
    jacobian = side_by_side([regression.design.raw] * (len(categories) - 1))
    names = [f"{level}: {name}" for level in categories[1:] for name in regression.design.names]
    about = regression.about("multinomial logit")
    return MultinomialModel(
        regression.sample, about, regression.outcome, jacobian, names, categories
    )


@dataclass
class MultinomialModel(SystemModel):
    categories: tuple[str, ...]

    @property
    def null(self) -> str:
        return "the model gives each category's probability"

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def _logs(self, predictors: Floats) -> Floats:
        return log_softmax(np.pad(predictors, ((0, 0), (1, 0))), axis=1)

    def log_densities(self, predictors: Floats) -> Floats:
        return self._logs(predictors)[np.arange(len(predictors)), self.outcome.astype(int)]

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
