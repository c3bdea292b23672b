"""The second-order bias correction: each residual loses the mean that it has, given the fitted θ.

A row's index has seen its own error δ. With skewed errors, a large δ² of either sign foretells a
residual on the long side, by skewness × (1 - leverage) × (δ² - leverage) / 2. With many parameters
for each row, the search would find that mean along the fitted index, and call it misfit.
"""

from dataclasses import replace

import numpy as np

from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import Projection

# The mean is about rank / √rows standard errors in all. Below this it moves no p-value.
NEGLIGIBLE_BIAS = 0.05
# A larger estimate rests on one or two rows, and is past where an expansion holds.
MAX_SKEWNESS = 3


def bias_corrected(fit: Fit, factor: Floats | None, projection: Projection) -> Fit:
    """`factor` standardises the residuals. The best guess of δ is the index, times the share of
    the index that is noise."""
    index, residual = fit.moments.index, fit.moments.residual
    is_negligible = len(fit.theta) < NEGLIGIBLE_BIAS * np.sqrt(len(residual))
    if index is None or is_negligible or not fit.traits.is_least_squares:
        return fit
    factor = np.ones(len(residual)) if factor is None else factor
    left, leverage = projection.of_residual(residual * factor), projection.leverage
    spread = np.sqrt(left @ left / np.sum(1 - leverage))
    third = left**2 @ left / ((1 - leverage) ** 2 @ (1 - leverage))
    skewness = np.clip(third / spread**3, -MAX_SKEWNESS, MAX_SKEWNESS)
    index = (index - np.average(index, weights=factor**2)) * factor / spread
    noise = min(1.0, (projection.rank - 1) / (index @ index + 1e-300))
    mean = spread * skewness * (1 - leverage) * ((noise * index) ** 2 - noise * leverage) / 2
    corrected = residual - projection.of_residual(mean) / factor
    return replace(fit, moments=replace(fit.moments, residual=corrected))
