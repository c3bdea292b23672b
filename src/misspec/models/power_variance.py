"""Where a log-linear mean spans orders of magnitude and the variance outgrows the
model's, as with trade flows, a few huge rows carry every score and the fit itself.

The mean is then fitted again by quasi-likelihood, with the power of it that the variance follows.
The null hypothesis is the same. Reweighting alone would leave the first fit's error, which is too
large for a projection to remove.
"""

from dataclasses import replace

import numpy as np

from misspec.models.fit import Fit, Moments
from misspec.models.proportional_noise import with_proportional_noise
from misspec.numerics.arrays import Floats, evenly_spaced
from misspec.numerics.projection import scale_rows, unfitted

# The log of the mean must have this standard deviation, and that of the variance's excess this.
WIDE_MEANS, UNEVEN_VARIANCE = 0.8, 0.4
T_TO_ENTER = 3.5
BINS, EVENTS_PER_BIN, FITTING_ROWS = 10, 20, 50_000
MOST_STEPS, POWER_STEPS, LARGEST_STEP, TOLERANCE = 25, 5, 1.5, 1e-3


def refitted(fit: Fit) -> Fit:
    """The fit itself if it will do. The new residuals and their spread are multiplied by the old
    mean over the new, so that the gradient stays as it was stored."""
    moments, root = fit.moments, fit.sample.root_weights
    if not _is_log_linear(fit):
        return with_proportional_noise(fit)
    assert moments.slope is not None and moments.variance is not None and moments.index is not None
    log_mean, log_variance = np.log(moments.slope), np.log(moments.variance)
    own = float(np.polyfit(log_mean[:FITTING_ROWS], log_variance[:FITTING_ROWS], 1)[0])
    shift, power, lowest, current = np.zeros(len(log_mean)), 0.0, -np.inf, moments
    for count in range(MOST_STEPS):
        factor = current.pearson_factor(root)
        assert factor is not None
        projection = current.projection(factor)
        if count < POWER_STEPS:
            squares = projection.of_residual(current.residual * factor) ** 2
            squares /= unfitted(projection.leverage)
            slope, t, lowest = _trend(log_mean + shift, squares, moments.outcome > 0)
            if not count and (t < T_TO_ENTER or slope * log_mean.std() < UNEVEN_VARIANCE):
                return fit
            power = float(np.clip(power + slope, 0, max(2 - own, 0)))
        scaled = current.residual * factor
        step = (scaled - projection.of_residual(scaled)) / factor / moments.slope
        if count >= POWER_STEPS and np.mean(step**2) < TOLERANCE**2:
            break
        shift = shift + step / max(np.abs(step).max() / LARGEST_STEP, 1)
        # The variance is not followed down among means so small that few outcomes are positive.
        excess = power * (log_mean + shift).clip(min=lowest)
        variance = np.exp(log_variance + (own - 2) * shift + excess - excess.mean())
        residual = moments.outcome * np.exp(-shift) - moments.slope
        current = replace(moments, residual=residual, variance=variance)
    return replace(fit, moments=replace(current, index=moments.index + _in_design(current, shift)))


def _is_log_linear(fit: Fit) -> bool:
    moments, traits = fit.moments, fit.traits
    if not traits.is_unbounded or moments.is_partial or traits.has_own_theta or fit.about.smooths:
        return False
    if moments.slope is None or moments.index is None or moments.instruments is not None:
        return False
    rows = evenly_spaced(len(moments.slope), FITTING_ROWS)
    mean = moments.slope[rows]
    has_log_link = np.allclose(mean + moments.residual[rows], moments.outcome[rows])
    return bool(has_log_link and moments.slope.min() > 0 and np.log(mean).std() >= WIDE_MEANS)


def _trend(log_mean: Floats, squares: Floats, is_event: Floats) -> tuple[float, float, float]:
    """The slope of the log variance in the log mean, from bins with equally many events; its t;
    and the lowest bin's place."""
    order = np.argsort(log_mean, kind="stable")
    events = np.cumsum(is_event[order])
    if (count := min(BINS, int(events[-1]) // EVENTS_PER_BIN)) < 3:
        return 0.0, 0.0, -np.inf
    bins = (events - 1).clip(min=0) * count // events[-1]
    sizes = np.bincount(bins)
    places = np.bincount(bins, log_mean[order] * is_event[order]) / np.bincount(
        bins, is_event[order]
    )
    means = np.bincount(bins, squares[order]) / sizes + 1e-300
    noise = np.median(np.bincount(bins, (squares[order] / means[bins] - 1) ** 2) / sizes**2)
    centred = places - places.mean()
    slope = centred @ np.log(means) / (centred @ centred + 1e-300)
    return float(slope), float(slope * np.sqrt(centred @ centred / (noise + 1e-300))), places[0]


def _in_design(moments: Moments, shift: Floats) -> Floats:
    """The part of a shift in the linear predictor that is not in the fixed effects."""
    assert moments.slope is not None
    factor = 1 / moments.slope
    design = scale_rows(moments.gradient, factor)
    within = replace(moments, gradient=design[:, :0]).projection(factor).of_direction(design)
    return design @ np.linalg.lstsq(within, shift)[0]
