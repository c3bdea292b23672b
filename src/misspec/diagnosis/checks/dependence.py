"""Whether rows that are near each other are dependent, though nothing declared them so."""

import numpy as np
from scipy.special import ndtr

from misspec.dependence.neighbours import FOUND_CORRELATION, FOUND_PVALUE
from misspec.diagnosis.findings import Check
from misspec.models.fit import Fit
from misspec.structure.neighbours import MIN_PAIRS


def check_dependence(fit: Fit) -> Check | None:
    """Neighbours in the table's order. Each test says for itself what that does to its p-value."""
    if (found := fit.neighbours) is None:
        return None
    advice = "If you know why, declare groups with `cluster`, or the order with `time`."
    return Check(
        found.pvalue, found.correlation, found.summary, advice=advice if found.are_dependent else ""
    )


def check_spatial(fit: Fit) -> Check | None:
    """Neighbours on the map, where the table has obvious coordinates: Moran's I on the nearest."""
    if (sites := fit.sample.nearest_sites) is None:
        return None
    _, rows, own = np.intersect1d(fit.sample.row, sites.row, return_indices=True)
    if len(rows) < MIN_PAIRS:
        return None
    residual = fit.moments.residual if fit.moments.is_partial else fit.pearson.moments.residual
    # A repaired model may have lost a site's rows to a lag.
    counts = np.bincount(sites.site[own], minlength=sites.site.max() + 1)
    means = np.bincount(sites.site[own], residual[rows], len(counts)) / counts.clip(1)
    means = (means - means[counts > 0].mean()) / (means[counts > 0].std() + 1e-300)
    terms = means[sites.pairs].prod(axis=0)[counts[sites.pairs].all(axis=0)]
    if len(terms) < MIN_PAIRS:
        return None
    variance = terms @ terms / 3 + 2 / 3 * len(terms)
    pvalue, correlation = float(ndtr(-terms.sum() / np.sqrt(variance))), float(terms.mean())
    east, north = sites.names
    summary = f"Each residual has a correlation of {correlation:.2f} with its nearest on the map."
    advice = (
        f"The residuals are correlated over `{east}` and `{north}`, so the p-value cannot be "
        "trusted. Declare those as `coordinates`; `power_analysis` can then check the size."
    )
    is_found = pvalue <= FOUND_PVALUE and correlation >= FOUND_CORRELATION
    return Check(pvalue, correlation, summary, advice=advice if is_found else "")
