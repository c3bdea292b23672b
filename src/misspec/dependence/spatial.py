"""Rows on a map. It is cut into compact patches, which serve as clusters (Bester, Conley and
Hansen, 2011). The patches are as many as the residuals' range allows."""

import warnings
from collections.abc import Mapping
from typing import Self

import numpy as np

from misspec.dependence.clusters import MIN_CLUSTERS, Clusters, check_clusters
from misspec.dependence.places import Places
from misspec.doubts import Doubt
from misspec.errors import InputError
from misspec.numerics.arrays import Floats, Ints, evenly_spaced, recode
from misspec.numerics.projection import orthonormalize
from misspec.numerics.randomness import stream

PATCH_COUNTS, USUAL_PATCHES = (160, 80, 40, 28, 20, 14), 28
# Leakage is the share of a score's variance that lies between patches, where the draws miss it.
# The patches grow until it is under the first share. Beyond the second, a rejection is in doubt.
HARMLESS_LEAKAGE, DOUBTFUL_LEAKAGE = 0.08, 0.25
CENTRING_ROWS, COVARIANCE_ROWS, MOST_DIRECTIONS = 20_000, 1200, 30
# Distances are rounded on a log scale, to this many bins over this ratio.
BINS, SHORTEST = 60, 1e-4


def cut_into_patches(points: Floats, count: int) -> Ints:
    """By k-means, which cuts where places are sparse. The rows' order does not matter."""
    from scipy.cluster.vq import kmeans2, vq

    points = points - points.min(axis=0)
    some = points[np.lexsort(points.T)[evenly_spaced(len(points), CENTRING_ROWS)]]
    shuffled = stream(0, "patches").permutation(some)
    starts = shuffled[np.sort(np.unique(shuffled, axis=0, return_index=True)[1])[:count]]
    # A centre that loses all its rows only leaves one patch fewer.
    with warnings.catch_warnings(action="ignore"):
        return recode(vq(points, kmeans2(some, starts, minit="matrix")[0])[0])


class Patches(Clusters):
    noun = "patches of the map"
    is_spatial = True

    @property
    def unit(self) -> Ints:
        return self.labels["patch"]

    @property
    def notes(self) -> list[str]:
        return [f"The map was cut into {self.n_units} patches, which serve as clusters."]

    def tuned(
        self, residual: Floats, series: Mapping[str, Floats], places: Places | None
    ) -> tuple[Self, list[Doubt]]:
        assert places is not None
        points = places.points
        some = np.lexsort((residual, *points.T))[evenly_spaced(self.rows, COVARIANCE_ROWS)]
        # Each row that is left out has as many neighbours as one that is kept.
        covariance = _correlations(points[some], residual[some]) * self.rows / len(some)
        lines, bends = _directions([values[some] for values in series.values()], len(some))
        directions = np.vstack([bends, lines])
        whole = np.vecdot(directions @ covariance + directions, directions)
        for count in (c for c in PATCH_COUNTS if c <= max(self.rows / 5, PATCH_COUNTS[-1])):
            patch = cut_into_patches(points, count)
            between = covariance * (patch[some, None] != patch[some])
            leakage = np.vecdot(directions @ between, directions) / whole
            if leakage.max() <= HARMLESS_LEAKAGE:
                break
        caution = Doubt(
            "The residuals are correlated over much of the map, so even its largest patches "
            "depend on each other.",
            "Add a smooth surface in the coordinates to the model, or effects for regions.",
        )
        # The lines are mostly in the model, so they make the patches cautious but raise no doubt.
        is_leaky = leakage[: len(bends)].max() > DOUBTFUL_LEAKAGE
        return type(self)(self.rows, {"patch": patch}), [caution] if is_leaky else []

    def check(self) -> list[Doubt]:
        if self.n_units < MIN_CLUSTERS:
            raise InputError(
                f"Too few places: {self.n_units}. A test needs {MIN_CLUSTERS} or more."
            )
        return check_clusters(self.unit, few=PATCH_COUNTS[-1] - 2)


def _correlations(points: Floats, residual: Floats) -> Floats:
    """Rows × rows, with a zero diagonal: share × exp(-distance / range), by least squares."""
    from scipy.spatial.distance import pdist, squareform

    distance = pdist(points)
    distance = (distance / distance.max()).clip(min=SHORTEST)
    bins = (BINS * np.log(distance) / np.log(SHORTEST)).round().astype(int)
    z = residual - residual.mean()
    z = z.clip(*np.quantile(z, [0.01, 0.99]))
    z = (z - z.mean()) / (z.std() + 1e-300)
    products = squareform(np.outer(z, z), checks=False)
    totals, counts = (np.bincount(bins, values, BINS + 1) for values in (products, None))
    steps = SHORTEST ** (np.arange(BINS + 1) / BINS)
    curves = np.exp(-steps / steps[:, None])
    shares = (curves @ totals / (curves**2 @ counts + 1e-300)).clip(0, 1)
    best = np.argmax(shares * (2 * curves @ totals - shares * (curves**2 @ counts)))
    return squareform(shares[best] * curves[best, bins])


def _directions(columns: list[Floats], rows: int) -> tuple[Floats, Floats]:
    """The covariates' lines, and their bounded squares less those, stand for all directions."""
    lines = [(v - v.mean()) / v.std() for v in columns[:MOST_DIRECTIONS] if v.std()] or [
        np.ones(rows)
    ]
    basis = orthonormalize(np.column_stack([np.ones(rows), *lines]))[0]
    left = (v - basis @ (v @ basis) for v in (np.tanh(line / 2) ** 2 for line in lines))
    return np.array(lines), np.array([v for v in left if v.std() > 1e-6] or lines)
