"""Ridge shrinkage of an index that is largely noise, and the axes along which it may err."""

import numpy as np

from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import scale_rows

# From this share of noise in the index, spread over this many columns, its errors hide a good part
# of a wrong link.
NOISY_SHARE, NOISY_COLUMNS = 0.15, 8
# These prior variances of a slope are tried, relative to the noise.
PRIOR_VARIANCES = np.logspace(-1, 2, 40)


def shrunken_index(
    fit: Fit, index: Floats | None, factor: Floats | None, lines: Floats
) -> tuple[Floats | None, Floats]:
    """The index, and columns along which it may err (none if it is sharp).

    `lines` is standardised covariates × rows. Their slopes get one normal prior, whose variance
    is fitted: a ridge.
    """
    moments, sharp = fit.moments, (index, lines[:0])
    if index is None or not moments.is_plain or len(lines) < NOISY_COLUMNS:
        return sharp
    scale = scale_rows(np.ones(len(index)) if moments.slope is None else moments.slope, factor)
    scale = scale / np.sqrt(np.mean(scale_rows(moments.residual, factor) ** 2))
    index = index - np.average(index, weights=scale**2)
    if len(fit.theta) - 1 < NOISY_SHARE * np.sum((index * scale) ** 2):
        return sharp
    weighted = (lines - (lines @ scale**2 / np.sum(scale**2))[:, None]) * scale
    information, vectors = np.linalg.eigh(weighted @ weighted.T)
    kept = information > 1e-5 * information.max()
    information, vectors = information[kept], vectors[:, kept]
    slopes = vectors.T @ (weighted @ (index * scale)) / information
    signal = np.outer(PRIOR_VARIANCES / information.mean(), information)
    misfit = np.log1p(signal) + slopes**2 * information / (1 + signal)
    ratio = signal[misfit.sum(axis=1).argmin()]
    shrunk = index - (vectors @ (slopes / (1 + ratio))) @ lines
    root = (vectors * np.sqrt(ratio / (1 + ratio) / information)) @ vectors.T
    return shrunk, root @ lines
