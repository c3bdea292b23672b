"""New outcomes for a model that fixes only a mean or a quantile.

Resampling keeps the noise's skewness, which flipping signs would remove.
"""

import numpy as np

from misspec.models.fit import Sample
from misspec.models.variance_function import fit_variance_function, fixed
from misspec.numerics.arrays import Floats, varies

# Ratios are resampled among rows of similar mean, in strata with this many positive outcomes.
STRATUM_EVENTS = 50


def additive_noise(
    sample: Sample, fitted: Floats, residual: Floats, ranks: Floats, quantile: float | None = None
) -> Floats:
    """Standardised residuals are resampled, and their fitted spread is restored. The noise has
    mean zero, or else this quantile zero."""
    lines = [fitted, *sample.covariates.standardized.T]
    if sample.weights is not None:
        lines.append(np.log(sample.weights))
    lines = [(line - line.mean()) / line.std() for line in lines if varies(line)]
    variance = fit_variance_function(fixed(residual**2), lines)
    spread = 1.0 if variance is None else np.sqrt(variance)
    standardized = np.sort(residual / spread)
    if quantile is None:
        return spread * (standardized[(ranks * len(ranks)).astype(int)] - standardized.mean())
    return spread * (np.quantile(standardized, ranks) - np.quantile(standardized, quantile))


def scaled_outcome(outcome: Floats, fitted: Floats, mean: Floats, ranks: Floats) -> Floats:
    """A count or a cost is `mean` times a resampled ratio of outcome to fitted mean."""
    drawn, order = np.empty(len(mean)), np.argsort(fitted, kind="stable")
    events = np.flatnonzero(outcome[order] > 0)
    smallest, is_whole = outcome[order[events]].min(), not (outcome % 1).any()
    for rows in np.split(order, events[STRATUM_EVENTS:-STRATUM_EVENTS:STRATUM_EVENTS]):
        # One event at a tiny mean must not become a huge ratio.
        floor = min(np.median(fitted[rows]), smallest)
        ratios = np.sort(outcome[rows] / fitted[rows].clip(min=floor))
        place, spare = np.divmod(ranks[rows] * len(rows), 1)
        values = mean[rows] * ratios[place.astype(int)] / ratios.mean()
        # Rounding at random keeps the mean.
        drawn[rows] = np.floor(values + spare) if is_whole else values
    return drawn


def drawn_shares(
    outcome: Floats, fitted: Floats, mean: Floats, ranks: Floats, trials: Floats | None
) -> Floats:
    """Binomial where the weights count trials, and otherwise beta with the Pearson dispersion."""
    from scipy.stats import beta, binom

    if trials is not None and np.allclose(counts := [trials, trials * outcome], np.round(counts)):
        return binom.ppf(ranks, trials.round(), mean) / trials
    dispersion = np.sum((outcome - fitted) ** 2) / np.sum(fitted * (1 - fitted))
    precision = 1 / min(dispersion, 0.99) - 1
    return beta.ppf(ranks, mean * precision, (1 - mean) * precision)
