"""Fixed predictions, as a model with no parameters: the prediction's link is its offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from scipy.special import logit

from misspec.doubts import Caution
from misspec.models.base import Model
from misspec.models.fit import Equation, Moments
from misspec.models.glm import GeneralizedLinearModel, check_outcome, named_family
from misspec.models.in_sample import in_sample_doubts
from misspec.models.linear import LinearModel
from misspec.models.multinomial import MultinomialModel
from misspec.models.quantile import QuantileModel
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.numerics.arrays import Flags, Floats, Rows

# A prediction of exactly 0 or 1 moves this far inside, so that its link is finite.
EDGE = 1e-10
# With fewer rows both seen and expected, a class's residuals are too skewed for a sign to flip.
FEWEST_IN_A_CLASS = 10
NEW_ROWS = (
    "The rows must be new to the model. If it was trained on them, test its cross-validated "
    "predictions, as from scikit-learn's cross_val_predict."
)


def build(regression: Regression, options: ModelOptions, predictions: Floats) -> Model:
    """`predictions` is rows × one column, or × the categories."""
    name, first = FAMILIES[options.family].predicted, predictions[:, 0]
    about = replace(regression.about(f"predictions, {options.family}"), notes=(NEW_ROWS,))
    parts = regression.sample, about, regression.design, regression.outcome
    offset = 0.0 if regression.offset is None else regression.offset
    if name == "multinomial":
        logs = np.log(predictions.clip(min=EDGE))
        seen = np.bincount(regression.outcome.astype(int), minlength=predictions.shape[1])
        is_tested = np.maximum(seen, predictions.sum(axis=0)) >= FEWEST_IN_A_CLASS
        return PredictedClasses(*parts, logs, regression.categories, predictions, is_tested)
    if name == "quantile":
        return PredictedQuantile(*parts, first + offset, options.quantile or 0.5)
    if name == "gaussian" and regression.offset is None:
        name = _family_of_amounts(regression.outcome, first)
    if name == "gaussian":
        return PredictedAmount(*parts, first + offset)
    check_outcome(name, regression)
    family, is_share = named_family(name), name not in ("poisson", "negbin", "gamma", "tweedie")
    inside = first.clip(EDGE, 1 - EDGE) if is_share else first.clip(min=EDGE * first.mean())
    certain = (first == 0) | (is_share & (first == 1))
    return PredictedMean(*parts, family.link(inside) + offset, family, name == "negbin", certain)


def _family_of_amounts(outcome: Floats, predictions: Floats) -> str:
    """The null hypothesis is the same in each, but the test is sounder under a fitting variance."""
    if outcome.min() < 0 or predictions.min() <= 0 or not np.ptp(outcome):
        return "gaussian"
    if np.isin(outcome, (0, 1)).all() and predictions.max() < 1:
        return "logit"
    return "tweedie" if outcome.std() > outcome.mean() else "gaussian"


class _Fixed:
    """What every kind of prediction shares."""

    null: Any = "the predictions are the outcome's mean, given the covariates and themselves"

    @property
    def traits(self) -> Any:
        traits = replace(super().traits, law="", is_least_squares=False)  # type: ignore[misc]
        return replace(traits, is_fixed=True)

    def estimate(self, rows: Rows) -> Floats:
        return np.empty(0)

    def check(self: Any, moments: Moments) -> Sequence[Caution]:
        return in_sample_doubts(self.sample, moments)


@dataclass(frozen=True)
class PredictedAmount(_Fixed, LinearModel):
    def moments(self, theta: Floats) -> Moments:
        assert self.offset is not None
        return Moments(
            self.outcome, self.outcome - self.offset, self.design.matrix, index=self.offset
        )


@dataclass(frozen=True)
class PredictedMean(_Fixed, GeneralizedLinearModel):
    # These predictions are exactly 0 or 1.
    is_certain: Flags = field(default_factory=lambda: np.zeros(1, dtype=bool), repr=False)

    def with_dispersion(self, rows: Rows) -> Self:
        if not self.has_free_dispersion:
            return self
        mean = np.exp(self.linear_predictor(np.empty(0)))
        excess = np.sum((self.outcome - mean) ** 2 - mean) / np.sum(mean**2)
        return replace(self, family=named_family("negbin", max(excess, 1e-8)))

    def moments(self, theta: Floats) -> Moments:
        moments = super().moments(theta)
        assert moments.index is not None
        return replace(moments, index=_within_the_rest(moments.index, self.is_certain))

    def impossible(self, moments: Moments) -> Flags:
        return self.is_certain & (np.abs(moments.residual) > 1e-6 * moments.outcome.mean())


@dataclass(frozen=True)
class PredictedQuantile(_Fixed, QuantileModel):  # type: ignore[override]
    @property
    def null(self) -> str:
        return f"the predictions are the outcome's {self.quantile:g} quantile, given the covariates"

    def moments(self, theta: Floats) -> Moments:
        return replace(super().moments(theta), index=self.offset, instruments=None)

    def check(self, moments: Moments) -> Sequence[Caution]:
        own = QuantileModel.check(self, replace(moments, index=0 * self.outcome))
        return [*own, *super().check(moments)]


@dataclass(frozen=True)
class PredictedClasses(_Fixed, MultinomialModel):  # type: ignore[override]
    probabilities: Floats = field(repr=False)
    # These classes have an equation. An error in another still shows in theirs.
    is_tested: Flags = field(repr=False)

    null = "the predictions are each category's probability, given the covariates and themselves"

    @property
    def choices(self) -> dict[str, Any]:
        return {"is_tested": self.is_tested}

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        """Each category's index is its own log odds. The first category comes last."""
        odds = logit(np.roll(self.probabilities, -1, axis=1).clip(EDGE, 1 - EDGE)).T
        found = [
            (
                equation,
                replace(moments, index=_within_the_rest(own, np.abs(own) > -logit(2 * EDGE))),
            )
            for (equation, moments), own in zip(super().equations(theta), odds, strict=False)
        ]
        return list(compress(found, np.roll(self.is_tested, -1))) or found

    def impossible(self, moments: Moments) -> Flags:
        return self.probabilities[np.arange(len(self.outcome)), self.outcome.astype(int)] == 0


def _within_the_rest(index: Floats, is_certain: Flags) -> Floats:
    """A certainty's index would dwarf all the others."""
    if not is_certain.any() or is_certain.all():
        return index
    return index.clip(index[~is_certain].min() - 1, index[~is_certain].max() + 1)
