"""One-step feasible GLS for the fitted index, so that it is uncorrelated with the residuals.

Unless θ is efficient, noisy rows pull the fit their own way. A shape of that index then looks like
misfit, by about rank / √rows standard errors. An efficient θ is uncorrelated with every residual.
"""

from dataclasses import replace

import numpy as np

from misspec.models.fit import Fit, Moments
from misspec.models.variance_function import ROWS, fit_variance_function, fixed
from misspec.numerics.arrays import Floats, varies
from misspec.numerics.projection import (
    Projection,
    leverage_in,
    orthonormalize,
    scale_rows,
    unfitted,
)

# A bias of fewer standard errors is left, reckoned as if the variance were very uneven.
NEGLIGIBLE_BIAS = 0.5
# Unevenness along the index matters most, and has few terms, so it needs less evidence.
INDEX_T_TO_ENTER = 2.0


def efficient_index(fit: Fit, factor: Floats | None, lines: list[Floats]) -> Floats | None:
    """None if the fitted index will do. `factor` gives the fit's own weights, and `lines` are the
    standardised covariates."""
    moments, index, density = fit.moments, fit.moments.index, fit.moments.density
    if index is None or moments.is_partial:
        return None
    factor = np.ones(len(index)) if factor is None else factor
    slope = moments.slope if density is None else np.full(len(index), density.mean())
    scale = scale_rows(factor, slope)
    if not _could_be_biased(fit, index, factor, scale):
        return None
    lines = [(index - index.mean()) / index.std(), *lines]
    trend = None if density is None else _trend_of(density, lines)
    if fit.traits.has_known_law:
        # Only the weights can be off.
        variance = None if fit.sample.weights is None else _trend_of(fit.sample.weights, lines)
    else:
        variance = _residual_variance(fit, factor, scale * index.std(), lines)
    if trend is None and variance is None:
        return None
    if density is not None and moments.instruments is not None:
        # A quantile's residual moves with the index as a GLM's does, by the density.
        slope = slope if trend is None else trend * np.mean(density / trend)
        gradient = scale_rows(moments.instruments, slope)
        moments = replace(moments, gradient=gradient, instruments=None)
    factor = factor if variance is None else factor / np.sqrt(variance)
    return index + _divided(_step(moments, factor), scale_rows(factor, slope))


def _step(moments: Moments, factor: Floats) -> Floats:
    """The weighted fit of the residuals. Fixed effects take part in it but stay out of the index,
    since each has seen its own few outcomes."""
    residual = moments.residual * factor
    if moments.effects is None:
        basis = moments.projection(factor).basis
        return basis @ (basis.T @ residual)
    columns = moments.gradient if moments.instruments is None else moments.instruments
    columns = scale_rows(columns[:], factor)
    effects = replace(moments, gradient=columns[:, :0], instruments=None).projection(factor)
    within = effects.of_direction(columns)
    varying = np.linalg.norm(within, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)
    basis, transform = orthonormalize(within[:, varying])
    return columns[:, varying] @ (transform @ (basis.T @ residual))


def _could_be_biased(fit: Fit, index: Floats, factor: Floats, scale: Floats) -> bool:
    """The weaker the true index, the more of the fitted one is error."""
    signal = np.sum(((index - np.average(index, weights=scale**2)) * scale) ** 2)
    noise = len(fit.theta) ** 2 * np.mean((fit.moments.residual * factor) ** 2)
    # At worst, a unit's rows are worth one.
    noise *= len(index) / fit.sample.dependence.n_units
    return bool(NEGLIGIBLE_BIAS**2 * signal < noise) and varies(index)


def _trend_of(values: Floats, lines: list[Floats]) -> Floats | None:
    return fit_variance_function(fixed(values), lines, INDEX_T_TO_ENTER)


def _residual_variance(
    fit: Fit, factor: Floats, scale: Floats, lines: list[Floats]
) -> Floats | None:
    """Fitting spreads each row's noise over the others, so each step fits with the trend so far.

    `scale` is how far a residual, times `factor`, moves with the first line.
    """
    moments = fit.moments

    def fitted(pearson: Floats) -> tuple[Projection, Floats]:
        projection = moments.projection(pearson, slice(len(pearson)))
        return projection, projection.of_residual(moments.residual[ROWS] * pearson)

    def observe(trend: Floats) -> tuple[Floats, Floats]:
        projection, residual = fitted(factor[ROWS] / np.sqrt(trend))
        return residual**2, (1 - projection.leverage).clip(min=0)

    # Counts and costs get no correction for their skewness, so the function may take it in.
    if fit.traits.is_unbounded:
        return fit_variance_function(observe, lines, INDEX_T_TO_ENTER)
    projection, residual = fitted(factor[ROWS])
    pull = leverage_in(projection.basis) * len(residual) / len(factor)
    pull *= residual / unfitted(projection.leverage)
    own_part = _divided(pull, scale[ROWS]).clip(-3, 3)
    return fit_variance_function(observe, lines, INDEX_T_TO_ENTER, own_part)


def _divided(values: Floats, scale: Floats) -> Floats:
    """A separated row has no slope."""
    return np.divide(values, scale, out=np.zeros(len(values)), where=scale != 0)
