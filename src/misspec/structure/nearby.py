"""Whether rows that are near on the map are dependent, where the table has obvious coordinates:
Moran's I on each place's nearest."""

import numpy as np
from scipy.special import ndtr

from misspec.dependence.clusters import MIN_CLUSTERS
from misspec.dependence.correlation import Correlation
from misspec.dependence.sites import Sites
from misspec.dependence.spatial import Patches
from misspec.dependence.table import dependence_of
from misspec.doubts import Doubt
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, recode
from misspec.structure.relation import Relation
from misspec.structure.residuals import (
    MIN_PAIRS,
    Partialled,
    explains,
    shared_ranks,
    smooth_functions,
)


def examine_nearby(whole: Fit, distinct: Fit) -> tuple[Correlation | None, Relation | None]:
    if (sites := distinct.sample.nearest_sites) is None:
        return None, None
    _, rows, own = np.intersect1d(distinct.sample.row, sites.row, return_indices=True)
    if len(rows) < MIN_PAIRS:
        return None, None
    fit, site = distinct.take(rows), sites.site[own]
    residual = fit.moments.residual if fit.moments.is_partial else fit.pearson.moments.residual
    # A repaired model may have lost a site's rows to a lag.
    first = np.full(sites.site.max() + 1, -1)
    first[site] = np.arange(len(site))
    pairs = sites.pairs[:, (first[sites.pairs] >= 0).all(axis=0)]
    if pairs.shape[1] < MIN_PAIRS:
        return None, None
    if not (found := _moran(residual, site, pairs)).is_found:
        return found, None
    covariates = [variable.values for variable in fit.sample.covariates.variables]
    smooth = smooth_functions(shared_ranks(covariates, *first[pairs]))
    left = Partialled(residual, np.ones((len(rows), 1))).without(smooth).residual
    # A fit with many columns for the places would explain their shocks too.
    is_small = 10 * len(smooth) < np.count_nonzero(first >= 0) and left.any()
    if is_small and explains(measured := _moran(left, site, pairs), found):
        return measured, None
    return found, _relation(whole, sites, found)


def on_the_map(found: Correlation) -> str:
    return f"Each residual has a correlation of {found.size:.2f} with its nearest on the map."


def _moran(residual: Floats, site: Ints, pairs: Ints) -> Correlation:
    counts = np.bincount(site)
    means = np.bincount(site, residual) / counts.clip(1)
    means = (means - means[counts > 0].mean()) / (means[counts > 0].std() + 1e-300)
    terms = means[pairs].prod(axis=0)
    variance = terms @ terms / 3 + 2 / 3 * len(terms)
    return Correlation(float(ndtr(-terms.sum() / np.sqrt(variance))), float(terms.mean()))


def patches_of(fit: Fit) -> tuple[Ints, list[Doubt]]:
    """As if the places were declared. A row that has none is a patch of its own."""
    assert fit.sample.places is not None
    has_place = np.flatnonzero(np.isfinite(fit.sample.places.values).all(axis=1))
    placed = fit.take(has_place)
    patches, doubts = Patches(len(has_place), {}).tuned(
        placed.pearson.moments.residual, placed.sample.series, placed.sample.places
    )
    patch = patches.n_units + np.arange(len(fit.sample))
    patch[has_place] = patches.unit
    return patch, doubts


def _relation(fit: Fit, sites: Sites, found: Correlation) -> Relation:
    sample, hints = fit.sample, fit.sample.hints
    patch, doubts = (
        None if hints.patches is None else hints.patches[hints.position],
        [*hints.doubts],
    )
    if sample.places is not None:
        patch, doubts = patches_of(fit)
    scheme = None if patch is None else dependence_of(len(sample), {"patch": recode(patch)})
    east, north = sites.names
    return Relation(
        f"The residuals are correlated over `{east}` and `{north}`. {on_the_map(found)}",
        "Declare those as `coordinates`.",
        scheme if scheme and scheme.n_units >= MIN_CLUSTERS else None,
        f"{scheme.n_units if scheme else 0} patches of the map",
        tuple(doubts),
    )
