"""Where the noise grows in proportion to a heavy-tailed covariate, a few huge rows carry every
score of a linear model. It is then fitted again by weighted least squares, with a spread that is a
power of that covariate. The null hypothesis is the same."""

from dataclasses import replace

import numpy as np

from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, evenly_spaced
from misspec.numerics.projection import scale_rows, unfitted

# A covariate is heavy-tailed if a fiftieth of the rows hold this share of its sum of squares.
HEAVY_SHARE = 0.4
# The spread must grow by at least this power, at so many standard errors.
LEAST_POWER, T_TO_ENTER = 0.4, 4.0
# The spread is not followed down below this quantile of the covariate.
FLOOR, FITTING_ROWS, STEPS = 0.1, 20_000, 4


def with_proportional_noise(fit: Fit) -> Fit:
    """The fit itself if it will do."""
    moments, traits = fit.moments, fit.traits
    if not traits.is_linear or moments.variance is not None or moments.unwhitened is not None:
        return fit
    some = evenly_spaced(len(fit.sample), FITTING_ROWS)
    series = list(fit.sample.series.values())
    heavy = (
        [series[j] for j in _heavy_tailed(np.array([v[some] for v in series]))] if series else []
    )
    if not heavy or moments.instruments is not None:
        return fit
    part = fit.take(some)
    sizes = [_log_size(values) for values in heavy]
    power, t, size = max(
        ((*_power_of(part, own[some]), own) for own in sizes), key=lambda found: found[1]
    )
    if t < T_TO_ENTER or power < LEAST_POWER:
        return fit
    weighted = replace(moments, variance=np.exp(2 * power * (size - size.mean())))
    factor = weighted.pearson_factor(fit.sample.root_weights)
    residual = (
        weighted.projection(factor).of_residual(scale_rows(moments.residual, factor)) / factor
    )
    # An absorbed effect stays out of the index.
    is_whole = moments.index is not None and moments.effects is None
    index = moments.index + moments.residual - residual if is_whole else moments.index
    return replace(fit, moments=replace(weighted, residual=residual, index=index))


def _heavy_tailed(columns: Floats) -> list[int]:
    """Their places, among columns × rows."""
    squares, most = columns**2, columns.shape[1] - 1 - columns.shape[1] // 50
    least = HEAVY_SHARE * squares.sum(axis=1)
    # Most tables fall short even if all those rows were as large as the largest.
    if (squares.max(axis=1) * (columns.shape[1] - most) < least).all():
        return []
    is_heavy = np.partition(squares, most)[:, most:].sum(axis=1) > least
    return [j for j in np.flatnonzero(is_heavy).tolist() if len(np.unique(columns[j])) > 20]


def _log_size(values: Floats) -> Floats:
    sizes = np.abs(values)
    return np.log(sizes.clip(min=np.quantile(sizes[sizes > 0], FLOOR)))


def _power_of(fit: Fit, size: Floats) -> tuple[float, float]:
    """Harvey's regression of the residuals' log sizes, and its t. The huge rows' error in θ hides
    the small rows' noise, so each step fits with the spread so far."""
    size, power, error = size - size.mean(), 0.0, np.inf
    for _ in range(STEPS):
        factor = scale_rows(np.exp(-power * size), fit.sample.root_weights)
        projection = fit.moments.projection(factor)
        left = np.abs(projection.of_residual(fit.moments.residual * factor))
        left /= np.sqrt(unfitted(projection.leverage))
        logs = np.log(left + 0.1 * np.median(left) + 1e-300)
        step = size @ logs / (size @ size + 1e-300)
        power = float(np.clip(power + step, 0, 1.25))
        error = float(np.std(logs - step * size) / np.sqrt(size @ size + 1e-300))
    return power, power / (error + 1e-300)
