"""Ordered logit and probit: P(y ≤ j) = F(cⱼ - xᵀθ)."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from misspec.errors import InputError
from misspec.models.base import Model, Restated
from misspec.models.design import Marked
from misspec.models.fit import Equation
from misspec.models.jacobian import Jacobian
from misspec.models.multinomial import check_categories
from misspec.models.regression import Regression
from misspec.models.system import SystemModel, category_at
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats

# Each link has a distribution function, its inverse and its density.
LINKS = {
    "logit": (expit, logit, lambda z: 0.25 / np.cosh(z.clip(-600, 600) / 2) ** 2),
    "probit": (ndtr, ndtri, lambda z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)),
}
# These prior weights go to a slope that drifts over the thresholds, and to one threshold's own.
DRIFT_WEIGHT, SINGLE_WEIGHT = 0.7, 0.3
MOST_SINGLE_THRESHOLDS = 8


def build(regression: Regression, options: ModelOptions) -> Model:
    link = options.family.removeprefix("ordered_")
    check_categories(regression.outcome, regression.categories)
    regression, marked = regression.unmarked()
    if marked and len(regression.categories) < 3:
        raise InputError("nominal() needs an outcome with three categories or more.")
    return OrderedModel(*regression.parts(f"ordered {link}"), regression.categories, link, marked)


@dataclass(frozen=True)
class OrderedModel(SystemModel):
    categories: tuple[str, ...]
    link: str
    # These columns' slopes differ by threshold, by amounts that sum to zero.
    marked: Marked | None = None

    traits = replace(SystemModel.traits, first_order_range=0.5)

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family=f"ordered_{self.link}"))

    @cached_property
    def names(self) -> list[str]:
        cuts = [f"{below}/{above}" for below, above in pairwise(self.categories)]
        own = [
            f"{name}: {cut}"
            for name in (self.marked.names if self.marked else ())
            for cut in cuts[:-1]
        ]
        return self.design.without_constant()[1] + own + cuts

    @cached_property
    def _maps(self) -> Floats:
        """Thresholds × (a constant, the design, the marked columns) × parameters."""
        slopes, cuts = len(self.design.without_constant()[1]), len(self.categories) - 1
        count = len(self.marked.names) if self.marked else 0
        maps = np.zeros((cuts, 1 + slopes + count, len(self.names)))
        maps[:, 1 : 1 + slopes, :slopes], maps[:, 0, -cuts:] = -np.eye(slopes), np.eye(cuts)
        contrasts = np.vstack([np.eye(cuts - 1), -np.ones(cuts - 1)])
        for j, start in enumerate(slopes + (cuts - 1) * np.arange(count)):
            maps[:, 1 + slopes + j, start : start + cuts - 1] = -contrasts
        return maps

    @cached_property
    def jacobian(self) -> Jacobian:
        matrix, marked = (
            self.design.without_constant()[0],
            [self.marked.columns] if self.marked else [],
        )
        return Jacobian.of(np.column_stack([np.ones(len(matrix)), matrix, *marked]), self._maps)

    @property
    def offset_loading(self) -> Floats:
        return -np.ones(len(self.categories) - 1)

    @property
    def null(self) -> str:
        but = ", but for nominal() terms" if self.marked else ""
        slopes = f"the same slopes at every threshold{but}"
        return f"the model gives each category's probability, with {slopes}"

    @property
    def measure(self) -> tuple[str, bool]:
        return (
            "the log odds of a higher category" if self.link == "logit" else "the latent index",
            False,
        )

    def effect(self, predictors: Floats, loading: Floats, variance: Floats) -> Floats:
        """It is averaged over the thresholds, and over the rows by their information."""
        return np.sqrt(np.mean(loading**2) * variance / variance.mean())

    def first_guess(self) -> Floats:
        check_categories(self.outcome, self.categories)
        shares = np.cumsum(np.bincount(self.outcome.astype(int)))[:-1] / len(self.outcome)
        return np.append(np.zeros(len(self.names) - len(shares)), LINKS[self.link][1](shares))

    def _between(self, low: Floats, high: Floats) -> Floats:
        """Each tail is exact from its own side."""
        cdf, side = LINKS[self.link][0], np.where(low > 0, -1.0, 1.0)
        return side * (cdf(side * high) - cdf(side * low))

    def _probabilities(self, predictors: Floats) -> Floats:
        edges = _with_ends(predictors)
        return self._between(edges[:-1], edges[1:]).T

    def log_densities(self, predictors: Floats) -> Floats:
        if self.marked and (np.diff(predictors) <= 0).any():
            # Thresholds that cross would give some category a negative probability.
            return np.full(len(predictors), -np.inf)
        edges, codes = _with_ends(predictors), self.outcome.astype(int)
        return np.log(self._between(*np.take_along_axis(edges, np.array([codes, codes + 1]), 0)))

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        plain = matrix[:, self.marked.is_plain] if self.marked else matrix
        return self.slopes_index(theta, plain) + offset

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        predictors = (
            theta[1 - len(self.categories) :] - self.effect_scale(theta, matrix, offset)[:, None]
        )
        if self.marked:
            own = matrix[:, ~self.marked.is_plain]
            predictors += own @ (self._maps[:, -own.shape[1] :] @ theta).T
        # Beyond the fitted rows, thresholds may cross.
        return self._probabilities(np.maximum.accumulate(predictors, axis=1))

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        return category_at(ranks, self._probabilities(self.shifted(theta, shift)))

    def scores(self, predictors: Floats) -> tuple[Floats, Floats]:
        probability = self._probabilities(predictors).clip(min=1e-300)
        density = LINKS[self.link][2](predictors)
        # Raising a threshold moves mass from the category above it to the one below.
        below, above = density / probability[:, :-1], density / probability[:, 1:]
        cuts = np.arange(predictors.shape[1])
        is_in = (self.outcome == np.arange(len(cuts) + 1)[:, None]).T
        information = np.zeros((len(cuts), len(cuts), len(is_in)))
        information[cuts, cuts] = (density * (below + above)).T
        crossed = -(density[:, 1:] * above[:, :-1]).T
        information[cuts[1:], cuts[:-1]] = information[cuts[:-1], cuts[1:]] = crossed
        return below * is_in[:, :-1] - above * is_in[:, 1:], information.T

    def loadings(self, predictors: Floats) -> list[tuple[Equation, Floats]]:
        count = predictors.shape[1]
        what = (
            "non-proportional odds" if self.link == "logit" else "a slope that differs by threshold"
        )
        advice = (
            "Let its slope differ by threshold, as nominal({}) does, or fit a multinomial model."
        )
        found = [(Equation(), -np.ones(count) / count)]
        if count > 1:
            places = predictors.mean(axis=0)
            weight = DRIFT_WEIGHT + SINGLE_WEIGHT if count == 2 else DRIFT_WEIGHT
            found.append((Equation("", weight, what, advice), places.mean() - places))
        if 2 < count <= MOST_SINGLE_THRESHOLDS:
            for cut, unit in zip(self.names[-count:], np.eye(count), strict=True):
                equation = Equation(f"at the threshold {cut}", SINGLE_WEIGHT / count, what, advice)
                found.append((equation, -unit))
        return found


def _with_ends(predictors: Floats) -> Floats:
    """Thresholds × rows, from minus infinity to infinity."""
    end = np.full(len(predictors), np.inf)
    return np.vstack([-end, predictors.T, end])
