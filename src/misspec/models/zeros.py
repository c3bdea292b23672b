"""Counts with an equation of their own for the zeros: zero-inflated and hurdle models."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import betaln, digamma, gammaln

from misspec.errors import InputError, Refusal
from misspec.models.base import Model, Restated
from misspec.models.design import Design
from misspec.models.fit import Equation, Moments
from misspec.models.glm import named_family
from misspec.models.jacobian import Jacobian
from misspec.models.regression import Regression
from misspec.models.system import SystemModel
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize

COUNT_WEIGHT, ZERO_WEIGHT = 0.7, 0.3
# With a smaller mean share of extra zeros, that equation has no information.
NO_INFLATION = 1e-3
# Below this dispersion a negative binomial is a Poisson, and its formulas only lose digits.
SMALLEST_LOG_ALPHA = -12.0
MEAN_GRID, SUPPORT_GRID = 25, 400
LABELS = {
    "zip": "zero-inflated Poisson",
    "zinb": "zero-inflated negative binomial",
    "hurdle": "hurdle Poisson",
}
OTHER_ZEROS = (
    "The zero equation was given a logit link and all the count equation's terms. So the effects "
    "before the repair can differ from the fit's own."
)


def build(regression: Regression, options: ModelOptions) -> Model:
    kind = options.family
    return zeros_model(LABELS[kind], "logit", kind == "hurdle", kind == "zinb", regression)


def zeros_model(
    how: str, link: str, is_hurdle: bool, is_dispersed: bool, regression: Regression
) -> "ZerosModel":
    """Without a second design, both equations have all the terms."""
    counts = regression.outcome
    if (counts < 0).any() or (counts % 1).any() or counts.min() > 0 or counts.max() < 2:
        raise InputError(f"A {how} model needs whole counts, with some zeros and some above 1.")
    parts = regression.second or regression.design, named_family(link).link, is_hurdle, is_dispersed
    return ZerosModel(*regression.parts(how), *parts)


@dataclass(frozen=True)
class ZerosModel(SystemModel):
    """The predictors are the zero equation's, the count's, and any log dispersion. The first gives
    P(an extra zero) or, in a hurdle model, P(a count above zero)."""

    zero_design: Design
    link: Any
    is_hurdle: bool
    is_dispersed: bool

    def with_design(self, design: Design) -> Self:
        """Where both equations have the same terms, they keep doing so."""
        zero_design = design if self.zero_design is self.design else self.zero_design
        return replace(super().with_design(design), zero_design=zero_design)

    def as_formula(self) -> Restated:
        if self.is_hurdle and self.is_dispersed:
            return super().as_formula()
        counts, zeros = self.design.raw, self.zero_design.raw
        if orthonormalize(np.hstack([counts, zeros]))[0].shape != orthonormalize(counts)[0].shape:
            raise Refusal(
                "This fit's zero equation has terms of its own, and `repair` gives both equations "
                "the same. Pass a formula with all the terms, and its data."
            )
        family = "hurdle" if self.is_hurdle else "zinb" if self.is_dispersed else "zip"
        is_usual = np.array_equal(zeros, counts) and type(self.link).__name__ == "Logit"
        return Restated(self, ModelOptions(family=family), () if is_usual else (OTHER_ZEROS,))

    @property
    def names(self) -> list[str]:
        names = [f"zero: {name}" for name in self.zero_design.names] + self.design.names
        return [*names, "log alpha"] if self.is_dispersed else names

    @cached_property
    def jacobian(self) -> Jacobian:
        counts = self.design.raw
        zeros = counts if self.zero_design is self.design else self.zero_design.raw
        blocks = [zeros, counts, np.ones((len(self.outcome), 1))]
        return Jacobian.side_by_side(blocks if self.is_dispersed else blocks[:2])

    @property
    def offset_loading(self) -> Floats:
        return np.eye(len(self.jacobian))[1]

    null = "the model gives the counts' distribution, in both the count and the zero equation"

    def first_guess(self) -> Floats:
        positive = self.outcome > 0
        share = positive.mean() if self.is_hurdle else (1 - positive.mean()) / 2
        logs = np.log(np.where(positive, self.outcome, self.outcome[positive].mean()))
        targets = np.column_stack(
            [np.full(len(logs), self.link(share)), logs, np.full(len(logs), -1.0)]
        )
        return self._nearest(targets[:, : len(self.jacobian)])

    def _parts(self, predictors: Floats) -> tuple[Floats, Floats, float]:
        """The zero equation's probability, the count's mean, and its dispersion."""
        alpha = np.exp(max(predictors[0, 2], SMALLEST_LOG_ALPHA)) if self.is_dispersed else 0.0
        # Without extra zeros, their share's predictor runs off to minus infinity.
        with np.errstate(over="ignore"):
            share = self.link.inverse(predictors[:, 0]).clip(1e-14, 1 - 1e-14)
        return share, np.exp(predictors[:, 1]), alpha

    def log_densities(self, predictors: Floats) -> Floats:
        share, mean, alpha = self._parts(predictors)
        own, at_zero = _log_mass(self.outcome, mean, alpha), _log_mass(0.0, mean, alpha)
        if self.is_hurdle:
            return np.where(
                self.outcome > 0, np.log(share / -np.expm1(at_zero)) + own, np.log1p(-share)
            )
        return np.where(
            self.outcome > 0, np.log1p(-share) + own, np.log(share + (1 - share) * np.exp(at_zero))
        )

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        from scipy.stats import nbinom, poisson

        share, mean, alpha = self._parts(self.shifted(theta, shift))
        count = nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else poisson(mean)
        # Above zero, the outcome's tail is the count's own times this.
        factor = share / count.sf(0) if self.is_hurdle else 1 - share
        return count.isf(((1 - ranks) / factor).clip(max=1)).clip(min=0)

    def scores(self, predictors: Floats) -> tuple[Floats, Floats]:
        """A row's score is one vector if it is zero, and otherwise another plus the count's own."""
        share, mean, alpha = self._parts(predictors)
        slope, zero = self.link.inverse_deriv(predictors[:, 0]), np.exp(_log_mass(0.0, mean, alpha))
        above = (1 - zero).clip(min=1e-14)

        def with_first(first: Any, rest: Floats) -> Floats:
            return np.vstack([np.broadcast_to(first, len(rest)), rest.T]).T

        own, at_zero = (with_first(0.0, _count_scores(y, mean, alpha)) for y in (self.outcome, 0.0))
        # These are the mean and covariance of the count's own score, given that it is above zero.
        centre = -(zero / above)[:, None] * at_zero
        variances = with_first(0.0, _count_information(mean, alpha))
        second = (variances.T * np.eye(own.shape[1])[:, :, None]).T - zero[:, None, None] * _outer(
            at_zero
        )
        spread = second / above[:, None, None] - _outer(centre)
        if self.is_hurdle:
            chance = 1 - share
            if_zero = with_first(-slope / chance, 0 * own[:, 1:])
            shift = with_first(slope / share, -centre[:, 1:])
        else:
            chance = share + (1 - share) * zero
            if_zero = (
                with_first(slope * above, ((1 - share) * zero)[:, None] * at_zero[:, 1:])
                / chance[:, None]
            )
            shift = with_first(-slope / (1 - share), 0 * own[:, 1:])
        chance = chance[:, None, None]
        information = chance * _outer(if_zero) + (1 - chance) * (spread + _outer(shift + centre))
        return np.where(self.outcome[:, None] > 0, shift + own, if_zero), information

    def dispersion_score(self, theta: Floats) -> Moments | None:
        """Dean and Lawless's (y - mean)² - y on the positive counts, less its mean there."""
        if self.is_dispersed:
            return None
        predictors = self.predictors(theta)
        share, mean, _ = self._parts(predictors)
        above = (-np.expm1(-mean)).clip(min=1e-14)
        odds, chance = np.exp(-mean) / above, share if self.is_hurdle else (1 - share) * above
        centre = -odds * mean**2
        score = (self.outcome > 0) * ((self.outcome - mean) ** 2 - self.outcome - centre)
        variance = chance * (2 * mean**2 / above - odds * mean**4 - centre**2)
        # Its covariance with the count's own score says how an error in θ moves it.
        crossed = chance * odds * mean * (mean**2 - centre)
        whitening = self._whitening(self.scores(predictors)[1])
        gradient = self.jacobian.gradient(np.outer(crossed, self.offset_loading), whitening)
        return Moments(self.outcome, score, gradient, slope=mean, variance=variance.clip(min=0))

    def loadings(self, predictors: Floats) -> list[tuple[Equation, Floats]]:
        zero, count = np.eye(predictors.shape[1])[:2]
        found = [(Equation("in the count equation", COUNT_WEIGHT), count)]
        if self._parts(predictors)[0].mean() > NO_INFLATION:
            found.append((Equation("in the zero equation", ZERO_WEIGHT), zero))
        return found

    def effect(self, predictors: Floats, loading: Floats, variance: Floats) -> Floats:
        high, low = (self._mean(predictors + step * loading) for step in (1e-3, -1e-3))
        return np.abs(high - low) / 2e-3

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """Both equations must have the same terms."""
        zero, count, rest = np.split(theta, [matrix.shape[1], 2 * matrix.shape[1]])
        predictors = [matrix @ zero, matrix @ count + offset, np.tile(rest, (len(matrix), 1))]
        return self._mean(np.column_stack(predictors))

    def _mean(self, predictors: Floats) -> Floats:
        share, mean, alpha = self._parts(predictors)
        above = -np.expm1(_log_mass(0.0, mean, alpha))
        return mean * (share / above.clip(min=1e-14) if self.is_hurdle else 1 - share)


def _outer(vectors: Floats) -> Floats:
    return (vectors.T[:, None] * vectors.T).T


def _log_mass(count: Any, mean: Floats, alpha: float) -> Floats:
    if not alpha:
        return count * np.log(mean) - mean - gammaln(count + 1)
    choose = -betaln(1 / alpha, count + 1) - np.log(count + 1 / alpha)
    return choose + count * np.log(alpha * mean) - (count + 1 / alpha) * np.log1p(alpha * mean)


def _count_scores(count: Any, mean: Floats, alpha: float) -> Floats:
    """The scores in the log mean and any log dispersion, along the last axis."""
    in_mean = (count - mean) / (1 + alpha * mean)
    if not alpha:
        return in_mean[..., None]
    in_alpha = (np.log1p(alpha * mean) - digamma(count + 1 / alpha) + digamma(1 / alpha)) / alpha
    return np.stack([in_mean, in_alpha + in_mean], axis=-1)


def _count_information(mean: Floats, alpha: float) -> Floats:
    """Those scores are uncorrelated. The dispersion's variance is summed on a grid of means."""
    in_mean = mean / (1 + alpha * mean)
    if not alpha:
        return in_mean[:, None]
    grid = np.geomspace(max(mean.min(), 1e-8), max(mean.max(), 1e-7), MEAN_GRID)[:, None]
    reach = 20 + grid + 12 * np.sqrt(grid + alpha * grid**2) + 12 * alpha * grid
    # Every count while they are few, then ever wider steps.
    places = np.arange(SUPPORT_GRID)
    counts = places + np.round((reach - SUPPORT_GRID).clip(min=0) * (places / SUPPORT_GRID) ** 4)
    mass = np.exp(_log_mass(counts, grid, alpha)) * np.gradient(counts, axis=1)
    variance = np.sum(mass * _count_scores(counts, grid, alpha)[..., 1] ** 2, axis=1)
    logs = np.interp(np.log(mean), np.log(grid[:, 0]), np.log(variance + 1e-300))
    return np.column_stack([in_mean, np.exp(logs)])
