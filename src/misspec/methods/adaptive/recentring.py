"""Taking from each residual the mean that it has, given the fitted θ, under a right model.

That mean is of the order of the leverage. With many parameters for each row, the search would
find it and call it misfit, above all along the fitted index.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from misspec.models.fit import Fit, Moments
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import Projection, unfitted

# Either mean is about rank / √rows standard errors in all. Below this it moves no p-value.
NEGLIGIBLE_BIAS = 0.05
# In log-odds. Only a row that is all but separated comes near it.
MAX_SHIFT = 3
# A larger estimate rests on one or two rows, and is past where an expansion holds.
MAX_SKEWNESS = 3


def recentred(fit: Fit, factor: Floats | None, projection: Projection) -> Fit:
    """`factor` brings the residuals to an even scale."""
    expected = {"curvature": _from_curvature, "skewness": _from_skewness}.get(
        fit.traits.second_order_bias
    )
    if expected is None or len(fit.theta) < NEGLIGIBLE_BIAS * np.sqrt(len(fit.sample)):
        return fit
    factor = np.ones(len(fit.sample)) if factor is None else factor
    mean = projection.of_residual(expected(fit, factor, projection)) / factor
    return replace(fit, moments=_shifted(fit.moments, mean))


def _from_curvature(fit: Fit, factor: Floats, projection: Projection) -> Floats:
    """The index is off by δ, so the fitted mean is too high by curvature × var(δ) / 2."""
    moments, weights = fit.moments, fit.sample.weights
    assert moments.curvature is not None and moments.slope is not None
    # Of the fitted mean, on the even scale.
    variance = projection.leverage / unfitted(projection.leverage)
    if weights is not None:
        # A heavy row pulls its own index along, which offsets the bias as the weights grow uneven.
        evenness = weights.mean() ** 2 / np.mean(weights**2)
        variance *= evenness**4 * np.mean((moments.residual * factor) ** 2)
    return -moments.curvature * factor * variance / (2 * (moments.slope * factor) ** 2 + 1e-300)


def _from_skewness(fit: Fit, factor: Floats, projection: Projection) -> Floats:
    """A row's index has seen its own error δ. With skewed errors, a large δ² of either sign
    foretells a residual on the long side: by skewness × (1 - leverage) × (δ² - leverage) / 2.

    δ is not known. Its best guess is the index, times the share of the index that is noise.
    """
    index, leverage = fit.moments.index, projection.leverage
    assert index is not None
    residual = projection.of_residual(fit.moments.residual * factor)
    spread = np.sqrt(residual @ residual / np.sum(1 - leverage))
    skewness = residual**2 @ residual / ((1 - leverage) ** 2 @ (1 - leverage)) / spread**3
    index = (index - np.average(index, weights=factor**2)) * factor / spread
    noise = min(1.0, (projection.rank - 1) / (index @ index + 1e-300))
    squared_error = (noise * index) ** 2 - noise * leverage
    return (
        spread * np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS) * (1 - leverage) * squared_error / 2
    )


def _shifted(moments: Moments, mean: Floats) -> Moments:
    if moments.probability is None:
        return replace(moments, residual=moments.residual - mean)
    assert moments.variance is not None
    # A linear step could leave the unit interval; the same step in the log-odds cannot.
    with np.errstate(divide="ignore"):
        log_odds = np.log(moments.probability) - np.log1p(-moments.probability)
    probability = expit(log_odds + (mean / moments.variance).clip(-MAX_SHIFT, MAX_SHIFT))
    return replace(moments, residual=moments.outcome - probability, probability=probability)
