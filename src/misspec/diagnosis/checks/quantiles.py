"""Dunn and Smyth's quantile residuals, which are standard normal under the model's law."""

import numpy as np
from scipy.special import bdtr, betainc, gammainc, ndtr, ndtri, pdtr

from misspec.diagnosis.checks.residuals import Counts, Residuals
from misspec.diagnosis.findings import Quantiles
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import scale_rows
from misspec.numerics.randomness import stream

POINTS = 120


def quantile_residuals(given: Residuals) -> Quantiles | None:
    """Some of their order statistics, the extremes among them."""
    if (counts := given.counts) is not None:
        below, upto = (_at_most(counts, counts.seen - step) for step in (1, 0))
        shares = below + stream(0, "quantiles").random(len(below)) * (upto - below)
    elif given.law in ("normal", "gamma"):
        residual = scale_rows(given.fit.moments.residual, given.factor) / np.sqrt(
            1 - given.leverage
        )
        shape = 1 / np.mean(residual**2)
        ratio = given.fit.moments.outcome / given.mean if given.law == "gamma" else None
        shares = (
            ndtr(residual * np.sqrt(shape)) if ratio is None else gammainc(shape, shape * ratio)
        )
    else:
        return None
    rows = len(shares)
    edge = ndtri(0.5 / rows)
    ranks = np.unique(
        (ndtr(np.linspace(edge, -edge, POINTS)) * rows).astype(int).clip(max=rows - 1)
    )
    values = ndtri(np.sort(shares)[ranks].clip(1e-15, 1 - 1e-15))
    return Quantiles(rows, ranks.tolist(), values.round(4).tolist())


def _at_most(counts: Counts, count: Floats) -> Floats:
    alpha, mean, safe = counts.alpha, counts.mean, count.clip(min=0)
    if alpha[0] < 0:
        shares = bdtr(safe, np.round(-1 / alpha).astype(int), (-alpha * mean).clip(0, 1))
    else:
        shares = (
            betainc(1 / alpha, safe + 1, 1 / (1 + alpha * mean)) if alpha[0] else pdtr(safe, mean)
        )
    return np.where(count < 0, 0, shares)
