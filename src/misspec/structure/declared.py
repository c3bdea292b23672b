"""From the clusters, time and fixed effects that were declared to one scheme of dependence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from misspec.dependence.base import Dependence
from misspec.dependence.clusters import FEW_CLUSTERS, MIN_CLUSTERS
from misspec.dependence.places import Places
from misspec.dependence.spatial import USUAL_PATCHES, cut_into_patches
from misspec.dependence.table import dependence_of
from misspec.errors import InputError
from misspec.numerics.arrays import Floats, Ints, combinations_of, is_nested, recode

# With fewer periods than this, a panel's many units are a better guide than its time.
SHORT_PANEL = 30
# Clusters are compact if no more of the places' variance lies within them.
COMPACT_SHARE = 0.05


@dataclass(frozen=True)
class Serially:
    """What a fit with HAC or Driscoll-Kraay errors says, beside its time."""

    lags: int = 0
    series: Ints | None = None


def series_of(clusters: list[Ints], effects: list[Ints], time: Floats) -> Ints:
    """The first grouping within which no period repeats; or else one series."""
    periods = pd.factorize(time)[0]
    for codes in (*effects, *clusters):
        if pd.Index(codes * (periods.max() + 2) + periods).is_unique:
            return codes
    return np.zeros(len(time), dtype=int)


def choose_dependence(
    rows: int,
    clusters: list[Ints],
    effects: list[Ints],
    time: Floats | None,
    serially: Serially | None,
) -> tuple[Dependence, Ints | None]:
    """The scheme, and the absorbed factor that serves as clusters where none were declared."""
    if not rows:
        return dependence_of(0), None
    if len(clusters) == 2:
        # Nested clusterings are the coarser one.
        coarse, fine = sorted(clusters, key=lambda codes: codes.max())
        if not is_nested(fine, coarse):
            return dependence_of(
                rows, dict(zip(("cluster", "second_cluster"), clusters, strict=True))
            ), None
        clusters = [coarse]
    largest = max(effects, key=lambda codes: codes.max(), default=None)
    has_many_levels = largest is not None and largest.max() + 1 >= FEW_CLUSTERS
    if time is not None:
        period = np.unique(time, return_inverse=True)[1]
        has_clusters = bool(clusters) and clusters[0].max() + 1 >= MIN_CLUSTERS
        is_short_panel = not clusters and has_many_levels and period.max() + 1 < SHORT_PANEL
        if serially or not (has_clusters or is_short_panel):
            given = serially or Serially()
            series = series_of(clusters, effects, time) if given.series is None else given.series
            labels = {"time": period, "series": series, "block": period // (given.lags + 1)}
            return dependence_of(rows, labels), None
    if clusters:
        return dependence_of(rows, {"cluster": clusters[0]}), None
    if largest is not None and has_many_levels:
        return dependence_of(rows, {"cluster": largest}), largest
    return dependence_of(rows), None


def survey_design(strata: pd.Series, units: pd.Series, row: Ints) -> Dependence:
    """The design is that of the whole table, of which these rows are a domain."""
    stratum = pd.factorize(strata)[0]
    own = pd.factorize(units)[0]
    unit, is_known = combinations_of([stratum, own]), (stratum >= 0) & (own >= 0)
    firsts = np.unique(unit[is_known], return_index=True)[1]
    counts = np.bincount(stratum[is_known][firsts])[stratum[row]]
    labels = {
        "cluster": recode(unit[row]),
        "stratum": recode(stratum[row]),
        "stratum_units": counts,
    }
    return dependence_of(len(row), labels)


def on_the_map(
    places: Places, clusters: list[Ints], serially: Serially | None
) -> tuple[Dependence, Places]:
    """A patch holds all its places' periods. A cluster's rows move to its centre."""
    if len(clusters) > 1 or serially:
        raise InputError(
            "`coordinates` cannot go with two-way clusters, or with a fit's HAC errors. Patches of "
            "the map allow for any dependence over time within them."
        )
    for codes in clusters:
        points = pd.DataFrame(places.points)
        within = points - points.groupby(codes).transform("mean")
        if within.var().sum() > COMPACT_SHARE * points.var().sum():
            raise InputError(
                "The clusters are spread over the map, so no patches can hold them whole. "
                "Give `coordinates` or `cluster`, not both."
            )
        central = (within**2).sum(axis=1).groupby(codes).idxmin().to_numpy()
        places = places.take(central[codes])
    rows = len(places.values)
    labels = {"patch": cut_into_patches(places.points, USUAL_PATCHES)} if rows else {}
    return dependence_of(rows, labels), places
