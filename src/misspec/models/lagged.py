"""The columns of a model that are lags of its outcome, which a simulation must rebuild."""

from dataclasses import replace

import numpy as np

from misspec.models.covariates import Covariates
from misspec.models.fit import Sample
from misspec.numerics.arrays import Floats, Ints

MOST_LAGS = 24
# Beside a gap in time, a row's lag is not in the sample.
MATCHING_SHARE = 0.9

# Each column has the rows whose lag is in the sample, and the rows that it comes from.
Lags = dict[int, tuple[Ints, Ints]]


def find_lags(sample: Sample, outcome: Floats, columns: Floats) -> Lags:
    """`columns` is columns × rows."""
    if sample.time is None:
        return {}
    time = next(v.values for v in sample.covariates.variables if v.name == sample.time)
    series = sample.dependence.labels.get("series", sample.dependence.unit)
    order, found = np.lexsort((time, series)), {}
    for lag in range(min(MOST_LAGS, len(order) // 2), 0, -1):
        is_same_series = series[order[lag:]] == series[order[:-lag]]
        later, earlier = order[lag:][is_same_series], order[:-lag][is_same_series]
        is_equal = np.abs(columns[:, later] - outcome[earlier]) <= 1e-9 * outcome.std()
        # The commonest value of a discrete outcome would match by chance.
        matches = is_equal[:, outcome[earlier] != np.median(outcome)]
        for j in np.flatnonzero(matches.sum(axis=1) > MATCHING_SHARE * matches.shape[1]):
            found[int(j)] = later[is_equal[j]], earlier[is_equal[j]]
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
