"""The columns of a model that are lags of its outcome, found by their values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from misspec.models.covariates import Covariates
from misspec.models.fit import Sample
from misspec.numerics.arrays import Floats, Ints

MOST_LAGS, PROBED_ROWS, FEWEST_CHANGES = 24, 400, 10
# Beside a gap in time, or a series' start, a row's lag is not in the sample.
MATCHING_SHARE = 0.7
# Multiples of that ratio spread the probes evenly, and follow no period.
PROBES, GOLDEN_RATIO = 24, 1.618033988749895

# Each column has the rows whose lag is in the sample, and the rows that it comes from.
Lags = dict[int, tuple[Ints, Ints]]


@dataclass(frozen=True)
class History:
    # This puts the rows in order: by series, and then by time.
    order: Ints
    series: Ints
    # These columns hold these lags of the outcome.
    lags: dict[int, int]

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Later rows, and those so many places before them in their series."""
        later, earlier = self.order[lag:], self.order[:-lag]
        is_same = self.series[later] == self.series[earlier]
        return later[is_same], earlier[is_same]

    def lagged(self, values: Floats, lag: int) -> Floats:
        result, (later, earlier) = np.full(len(values), np.nan), self.pairs(lag)
        result[later] = values[earlier]
        return result


def history_of(
    sample: Sample, outcome: Floats, columns: Sequence[Floats], factors: Sequence[Ints] = ()
) -> History | None:
    """None if no column is a lag. Without a declared time, the table's order stands for it."""
    times = (v.values for v in sample.covariates.variables if v.name == sample.time)
    time, labels = next(times, sample.row), sample.dependence.labels
    groupings = [labels[name] for name in ("series", "cluster", "second_cluster") if name in labels]
    for series in (*groupings, *factors, np.zeros(len(sample), dtype=int)):
        # The first series are enough, and spare sorting a long table.
        first = np.flatnonzero(series < PROBED_ROWS // 2)[
            : 1000 * PROBED_ROWS if sample.time else PROBED_ROWS
        ]
        probed = first[np.lexsort((time[first], series[first]))][:PROBED_ROWS]
        is_in_order = (probed == np.arange(len(probed))).all()
        rows = slice(len(probed)) if is_in_order else probed
        values = np.array([column[rows] for column in columns])
        if len(probed) > FEWEST_CHANGES and (
            lags := _matching_lags(values, outcome[probed], series[probed])
        ):
            return History(np.lexsort((time, series)), series, lags)
    return None


def _likely_lags(columns: Floats, outcome: Floats, series: Ints) -> list[int]:
    """The longest first. A screen of all lags at once: some column must take the step that the
    outcome took so many rows before, at two of a few places. A true lag does so at most."""
    lags, later, earlier = _spread_places(len(outcome))
    steps = outcome[1:] - outcome[:-1]
    probes, is_few = later[None, :PROBES], len(outcome) <= MOST_LAGS + PROBES
    if is_few or not steps.all() or (series != series[0]).any():
        is_telling = (earlier >= 0) & (series[earlier] == series[later + 1]) & (steps[earlier] != 0)
        probes = later[np.argsort(~is_telling, axis=1, kind="stable")[:, :PROBES]]
        is_few = is_telling.sum(axis=1) < PROBES
    # These are probes × lags × columns.
    moves = (columns.T[probes.T + 1] - columns.T[probes.T]).astype(np.float32)
    gaps = moves - steps[probes.T - lags, None].astype(np.float32)
    is_match = np.abs(gaps, out=gaps) <= np.float32(2e-6 * np.ptp(outcome))
    matches = is_match.view(np.uint8).sum(axis=0, dtype=np.uint8)
    return lags[(matches >= 2).any(axis=1) | is_few].tolist()


@lru_cache(maxsize=4)
def _spread_places(rows: int) -> tuple[Ints, Ints, Ints]:
    """The lags; the steps, with those that have every lag first; and lags × their earlier steps."""
    lags, places = np.arange(min(MOST_LAGS, rows // 2), 0, -1), np.arange(rows - 1)
    later = np.argsort(places * GOLDEN_RATIO % 1 + (places < MOST_LAGS))
    return lags, later, later - lags[:, None]


def _matching_lags(columns: Floats, outcome: Floats, series: Ints) -> dict[int, int]:
    """A centred column matches too. Only rows whose outcome has changed are evidence."""
    found: dict[int, int] = {}
    for lag in _likely_lags(columns, outcome, series):
        is_telling = (series[lag:] == series[:-lag]) & (outcome[lag:] != outcome[:-lag])
        if is_telling.sum() < FEWEST_CHANGES:
            continue
        earlier = outcome[:-lag][is_telling]
        gaps = columns[:, lag:][:, is_telling] - earlier
        is_steady = np.abs(np.diff(gaps)) <= 1e-6 * earlier.std()
        # A constant column would match wherever a discrete outcome repeats.
        is_steady = is_steady[:, np.diff(earlier) != 0]
        least = max(MATCHING_SHARE * is_steady.shape[1], FEWEST_CHANGES)
        for j in np.flatnonzero(is_steady.sum(axis=1) >= least).tolist():
            # A rare outcome has so few changes that a dummy can match them by chance.
            apart = (columns[j, lag:] - outcome[:-lag])[series[lag:] == series[:-lag]]
            if np.mean(np.abs(apart - np.median(apart)) <= 1e-6 * earlier.std()) >= MATCHING_SHARE:
                found[j] = lag
    return found


def find_lags(sample: Sample, outcome: Floats, columns: Floats) -> Lags:
    """`columns` is columns × rows. These are the lags that a simulation must rebuild."""
    history, found = history_of(sample, outcome, list(columns)), {}
    for j, lag in history.lags.items() if history else ():
        assert history is not None
        later, earlier = history.pairs(lag)
        is_equal = np.abs(columns[j, later] - outcome[earlier]) <= 1e-6 * outcome.std()
        found[j] = later[is_equal], earlier[is_equal]
    return found


def with_lags(columns: Floats, lags: Lags, outcome: Floats) -> Floats:
    columns = columns.copy()
    for j, (later, earlier) in lags.items():
        columns[j, later] = outcome[earlier]
    return columns


def sample_with_lags(sample: Sample, before: Floats, after: Floats) -> Sample:
    """Each covariate that was a lag of one outcome becomes that lag of the other."""
    variables = list(sample.covariates.variables)
    values = np.array([variable.values for variable in variables], dtype=float)
    rebuilt = with_lags(values, lags := find_lags(sample, before, values), after)
    for j in (j for j in lags if variables[j].levels is None):
        variables[j] = replace(variables[j], values=rebuilt[j])
    return replace(sample, covariates=Covariates(tuple(variables)))
