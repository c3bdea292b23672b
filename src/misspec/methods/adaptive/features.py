"""The standardised quantities that the adaptive test's directions are functions of."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from misspec.methods.adaptive.bins import BINNED_ROWS, ROW_BLOCK, Bins, round_to_bins
from misspec.methods.adaptive.feasible_gls import efficient_index
from misspec.methods.adaptive.index_shrinkage import shrunken_index
from misspec.models.covariates import Column, Variable
from misspec.models.fit import Fit
from misspec.models.lineage import without_derived
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, blocks, evenly_spaced, varies
from misspec.numerics.projection import orthonormalize
from misspec.numerics.threads import thread_map

# A direction is about a covariate, numbered from FIRST_VARIABLE on, or about one of these.
NOTHING, INDEX, RADIUS, DIFFUSE, LEARNER, FIRST_VARIABLE = range(6)

# Quantiles from this many rows are within 1% of their place.
KNOT_ROWS = 5000
# With no more values than this, each can have a step and a bump of its own.
FEW_VALUES = 12
# From this skewness on, a few rows decide a variable's powers, so its logarithm joins it.
SKEWED = 1.0
# A logarithm's origin lies this share of the way to the median beyond the data's edge,
# which keeps it free of the variable's zero point.
LOG_MARGIN = 0.15
_LISTS, _LONE = ("all", "plain", "transformed"), ("index", "transformed_index", "radius")


@dataclass(frozen=True)
class Feature:
    """One row of `Features.values`."""

    row: int
    subject: int
    column: Column | None
    # Knots come from these sorted values of some rows.
    ordered: Floats
    low: float
    high: float
    distinct: int
    # Only long data are binned.
    bins: Bins | None
    # The feature is its raw values less the first of these, over the second.
    scaling: tuple[float, float]

    @property
    def is_binary(self) -> bool:
        return self.distinct <= 2

    @property
    def is_continuous(self) -> bool:
        return self.distinct > FEW_VALUES

    def quantiles(self, shares: Floats | list[float]) -> Floats:
        return self.ordered[(np.asarray(shares) * (len(self.ordered) - 1)).round().astype(int)]

    def cuts(self, shares: Floats | list[float]) -> Floats:
        """Points between observed values, near these quantiles."""
        rises = np.flatnonzero(np.diff(self.ordered))
        between = (self.ordered[rises].astype(float) + self.ordered[rises + 1]) / 2
        if not self.is_continuous:
            return between
        places = np.searchsorted(between, self.quantiles(shares))
        return between[np.unique(places.clip(max=len(between) - 1))]


@dataclass(frozen=True)
class Features:
    """`plain` holds the covariates; `transformed` the same, with skewed ones on a log scale."""

    values: Floats
    all: list[Feature]
    plain: list[Feature]
    transformed: list[Feature]
    index: Feature | None
    transformed_index: Feature | None
    radius: Feature | None
    # These subjects are instruments and no regressors.
    excluded: frozenset[int]
    # Where much of the index is noise, it may err along these combinations of covariates.
    axes: list[Feature]
    # This subject is time. Without one it is -1.
    time: int
    # Wide data add the squares of the covariates that were not selected.
    outer: list[Feature]
    # Each of the sample's implied conditions has these directions.
    implied: list[list[Feature]]
    implied_weights: list[float]
    # Uneven noise may have called for another index than the fit's.
    is_reweighted: bool


def build_features(
    fit: Fit, factor: Floats | None, columns: list[Column], order: Ints, is_sample: bool = False
) -> Features:
    """`columns` hold their rows as they came, and `order` puts them in the fit's. In a sample, the
    index is from all rows, and stays as it is."""
    columns = without_derived(columns)
    beside = len(fit.sample.outer) + sum(c.directions.shape[1] for c in fit.sample.implied)
    builder = _Builder(3 * len(columns) + 3 + beside, len(fit.sample))
    # Order and sign come from the values, so that names and column order cannot matter.
    some = order[builder.some]
    probe = np.sin(np.arange(len(some)) ** 2.0 + 1)
    keys = np.array([column.standardized(some) @ probe for column in columns])
    ranked = np.argsort(np.abs(keys), kind="stable").tolist()
    names = dict.fromkeys(columns[j].variable.name for j in ranked)
    subjects = {name: subject for subject, name in enumerate(names, FIRST_VARIABLE)}

    def line(row: int) -> Feature:
        column, sign = columns[ranked[row]], 1 if keys[ranked[row]] >= 0 else -1
        # Shuffling in single precision halves what the cache must hold.
        values = np.empty(len(column.variable.values), dtype=np.float32)
        for rows in blocks(len(values), ROW_BLOCK):
            np.multiply(column.standardized(rows), sign, out=values[rows], casting="unsafe")
        values.take(order, out=builder.values[row], mode="clip")
        return builder.feature(row, subjects[column.variable.name], column, (0.0, sign))

    each = thread_map if len(order) >= BINNED_ROWS else map
    plain = list(each(line, range(len(columns))))
    builder.features += plain
    transformed = [builder.transformed(feature) for feature in plain]

    index = transformed_index = radius = None
    lines = [builder.values[feature.row] for feature in transformed]
    efficient = None if is_sample else efficient_index(fit, factor, lines)
    fitted, errors = fit.moments.index if efficient is None else efficient, builder.values[:0]
    if not is_sample:
        fitted, errors = shrunken_index(fit, fitted, factor, builder.values[: len(plain)])
    if fitted is not None and varies(fitted):
        index = builder.add(fitted, INDEX)
        transformed_index = builder.transformed(index)
    if (distance := _distance(transformed, builder.values)) is not None and varies(distance):
        radius = builder.add(distance, RADIUS)
    axes = [builder.add(error, INDEX) for error in errors if varies(error)]
    outer = [
        builder.add(square.values, subject, Column(square, None, 0.0, 1.0))
        for subject, square in enumerate(fit.sample.outer, FIRST_VARIABLE + len(subjects))
    ]
    implied = [
        [builder.add(values, subject) for values in condition.directions.T]
        for subject, condition in enumerate(
            fit.sample.implied, FIRST_VARIABLE + len(subjects) + len(outer)
        )
    ]
    values = builder.values[: len(builder.features)]
    return Features(
        values,
        builder.features,
        plain,
        transformed,
        index,
        transformed_index,
        radius,
        _excluded(fit, plain, values),
        axes,
        -1 if fit.sample.time is None else subjects.get(fit.sample.time, -1),
        outer,
        implied,
        [condition.weight for condition in fit.sample.implied],
        efficient is not None,
    )


def _excluded(fit: Fit, plain: list[Feature], values: Floats) -> frozenset[int]:
    if not fit.traits.is_instrumented:
        return frozenset()
    rows = evenly_spaced(len(fit.sample), KNOT_ROWS)
    lines = values[: len(plain), rows].T.astype(float)
    span = orthonormalize(np.column_stack([np.ones(len(lines)), fit.moments.gradient[rows]]))[0]
    outside = np.mean((lines - span @ (span.T @ lines)) ** 2, axis=0) > 1e-3
    return frozenset(
        feature.subject for feature, is_outside in zip(plain, outside, strict=True) if is_outside
    )


def features_on(features: Features, variables: Mapping[str, Variable], index: Any) -> Features:
    """The same functions on other rows. The features must be those of a sample."""
    rows = len(next(iter(variables.values())).values)
    values, moved = np.empty((len(features.all), rows), dtype=np.float32), {}
    pairs = zip(
        (*features.transformed, features.transformed_index),
        (*features.plain, features.index),
        strict=True,
    )
    origins = {logged.row: plain for logged, plain in pairs if logged and logged is not plain}
    for feature in features.all:
        raw: Any = index
        if origin := origins.get(feature.row):
            raw = _logarithm(origin, values[origin.row])
        elif column := feature.column:
            raw = column.on(variables).standardized(ALL_ROWS)
        elif feature.subject == RADIUS:
            raw = _distance(features.transformed, values)
        values[feature.row] = (raw - feature.scaling[0]) / feature.scaling[1]
        bins = feature.bins and feature.bins.on(values[feature.row])
        moved[feature.row] = replace(feature, bins=bins)
    lists: Any = {n: [moved[f.row] for f in getattr(features, n)] for n in _LISTS}
    lone: Any = {n: (f := getattr(features, n)) and moved[f.row] for n in _LONE}
    return replace(features, values=values, **lists, **lone)


def _distance(transformed: list[Feature], values: Floats) -> Floats | None:
    measured = [feature.row for feature in transformed if not feature.is_binary]
    if len(measured) < 2:
        return None
    return np.sqrt(sum(values[row] ** 2 for row in measured), dtype=float)


def _skewness(feature: Feature) -> float:
    return float(np.mean(feature.ordered.astype(float) ** 2 * feature.ordered))


def _logarithm(feature: Feature, values: Floats) -> Floats:
    """It rises with the feature."""
    side = np.sign(_skewness(feature))
    edge = feature.low if side > 0 else feature.high
    margin = LOG_MARGIN * (abs(float(feature.quantiles([0.5])[0]) - edge) or abs(edge))
    return side * np.log(np.abs(values.astype(float) - edge) + margin)


class _Builder:
    def __init__(self, most: int, rows: int) -> None:
        # Single precision halves the time, and a direction need only be some function of x.
        self.values = np.empty((most, rows), dtype=np.float32)
        self.features: list[Feature] = []
        self.some = evenly_spaced(rows, KNOT_ROWS)

    def add(self, raw: Floats, subject: int, column: Column | None = None) -> Feature:
        centre, spread = scaling = raw.mean(), raw.std()
        self.values[len(self.features)] = (raw - centre) / spread
        self.features.append(self.feature(len(self.features), subject, column, scaling))
        return self.features[-1]

    def feature(
        self, number: int, subject: int, column: Column | None, scaling: tuple[float, float]
    ) -> Feature:
        row = self.values[number]
        bins = round_to_bins(row, self.some) if len(row) >= BINNED_ROWS else None
        ordered = np.sort(row[self.some])
        low, high = float(row.min()), float(row.max())
        distinct = 1 + int(np.count_nonzero(np.diff(ordered)))
        return Feature(number, subject, column, ordered, low, high, distinct, bins, scaling)

    def transformed(self, feature: Feature) -> Feature:
        if not feature.is_continuous or abs(_skewness(feature)) < SKEWED:
            return feature
        logged = _logarithm(feature, self.values[feature.row])
        return self.add(logged, feature.subject, feature.column)
