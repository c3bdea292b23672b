"""The predicted and the observed mean of some rows, with an interval for the true one."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from misspec.models.fit import Fit
from misspec.numerics.arrays import Flags, Floats

MOST_UNITS = 2000


class Means:
    """For a category or a quantile, the outcome is whether a row falls in it, or above it."""

    def __init__(self, fit: Fit) -> None:
        moments, root = fit.moments, fit.sample.root_weights
        self.fit, self.residual = fit, moments.residual
        self.observed = 1.0 * (moments.residual > 0) if moments.is_partial else moments.outcome
        self.predicted = self.observed - moments.residual
        self.weights = np.ones(len(self.residual)) if root is None else root**2
        # The variance of a mean m is in proportion to m (1 - bend × m), unless it is None.
        self.bend = 1.0 if fit.about.is_in_points else 0.0 if fit.traits.is_unbounded else None
        self.is_drawn = fit.about.is_in_points and np.isin(self.observed, (0, 1)).all()

    @cached_property
    def noise(self) -> Floats:
        """Each row's working variance, scaled to the residuals."""
        variance = self.fit.moments.variance
        variance = np.ones(len(self.residual)) if variance is None else variance
        return variance if self.is_drawn else variance * np.sum(self.residual**2) / variance.sum()

    def of(self, inside: Flags, tail: float) -> tuple[float, float, float, float]:
        """Predicted, observed, and bounds that each miss with this chance. They are Wilson's, with
        the design effect of the weights, the dispersion and the dependence."""
        weights, dependence = self.weights * inside, self.fit.sample.dependence
        weights /= weights.sum()
        predicted, observed = float(weights @ self.predicted), float(weights @ self.observed)
        terms = weights * (self.residual - (observed - predicted))
        shown = dependence.variance_of_total(terms, MOST_UNITS)
        units = max(min(int(inside.sum()), dependence.degrees + 1), 2)
        variances = shown * units / (units - 1), float(weights**2 @ self.noise), weights @ weights
        return self.bounded(predicted, observed, variances, units, tail)

    def bounded(
        self, predicted: float, observed: float, variances: Any, units: float, tail: float
    ) -> tuple[float, float, float, float]:
        """The mean's `variances` are what its terms show, what the model expects, and what
        independent rows of variance 1 would give."""
        shown, expected, plain = variances
        is_exact = self.is_drawn and self.fit.sample.dependence.is_rowwise
        z = -stdtrit(np.inf if is_exact else units - 1, tail)
        if self.bend is None:
            half = z * np.sqrt(max(shown, expected))
            return predicted, observed, observed - half, observed + half
        factor = plain if self.is_drawn else expected / self._shape(predicted)
        if not is_exact:
            factor = max(factor, shown / self._shape(observed) if shown else 0)
        k = z * z * factor
        centre = (observed + k / 2) / (1 + self.bend * k)
        half = np.sqrt(k * observed * (1 - self.bend * observed) + k * k / 4) / (1 + self.bend * k)
        return predicted, observed, max(float(centre - half), 0.0), float(centre + half)

    def _shape(self, mean: float) -> float:
        return max(mean * (1 - (self.bend or 0) * mean), 1e-3 * float(self.predicted.mean()))
