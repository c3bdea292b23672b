"""The standardised quantities that the adaptive test's directions are functions of."""

from dataclasses import dataclass

import numpy as np

from misspec.methods.adaptive.bins import BINNED_ROWS, ROW_BLOCK, Bins, round_to_bins
from misspec.methods.adaptive.feasible_gls import efficient_index
from misspec.methods.adaptive.index_shrinkage import shrunken_index
from misspec.models.covariates import Column
from misspec.models.fit import Fit
from misspec.models.lineage import without_derived
from misspec.numerics.arrays import Floats, Ints, blocks, evenly_spaced, varies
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

    @property
    def shaped(self) -> list[Feature]:
        """The features that get shapes of their own."""
        chosen = (*self.plain, *self.transformed, self.index, self.transformed_index)
        is_shaped = (s for s in chosen if s and (s.subject == INDEX or not s.is_binary))
        return list({feature.row: feature for feature in is_shaped}.values())


def build_features(fit: Fit, factor: Floats | None, columns: list[Column], order: Ints) -> Features:
    """`columns` hold their rows as they came, and `order` puts them in the fit's."""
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
        for rows in blocks(len(order), ROW_BLOCK):
            builder.values[row, rows] = sign * column.standardized(order[rows])
        return builder.feature(row, subjects[column.variable.name], column)

    each = thread_map if len(order) >= BINNED_ROWS else map
    plain = list(each(line, range(len(columns))))
    builder.features += plain
    transformed = [builder.transformed(feature) for feature in plain]

    index = transformed_index = radius = None
    efficient = efficient_index(
        fit, factor, [builder.values[feature.row] for feature in transformed]
    )
    fitted = fit.moments.index if efficient is None else efficient
    fitted, errors = shrunken_index(fit, fitted, factor, builder.values[: len(plain)])
    if fitted is not None and varies(fitted):
        index = builder.add(_standardized(fitted), INDEX)
        transformed_index = builder.transformed(index)
    measured = [feature.row for feature in transformed if not feature.is_binary]
    if len(measured) > 1:
        distance = np.sqrt(sum(builder.values[row] ** 2 for row in measured), dtype=float)
        if varies(distance):
            radius = builder.add(_standardized(distance), RADIUS)
    axes = [builder.add(_standardized(error), INDEX) for error in errors if varies(error)]
    outer = [
        builder.add(_standardized(square.values), subject, Column(square, None, 0.0, 1.0))
        for subject, square in enumerate(fit.sample.outer, FIRST_VARIABLE + len(subjects))
    ]
    implied = [
        [builder.add(_standardized(values), subject) for values in condition.directions.T]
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
        subjects.get(fit.sample.time or "", -1),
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


def _standardized(values: Floats) -> Floats:
    return (values - values.mean()) / values.std()


class _Builder:
    def __init__(self, most: int, rows: int) -> None:
        # Single precision halves the time, and a direction need only be some function of x.
        self.values = np.empty((most, rows), dtype=np.float32)
        self.features: list[Feature] = []
        self.some = evenly_spaced(rows, KNOT_ROWS)

    def add(self, values: Floats, subject: int, column: Column | None = None) -> Feature:
        self.values[len(self.features)] = values
        self.features.append(self.feature(len(self.features), subject, column))
        return self.features[-1]

    def feature(self, number: int, subject: int, column: Column | None) -> Feature:
        row = self.values[number]
        bins = round_to_bins(row, self.some) if len(row) >= BINNED_ROWS else None
        ordered = np.sort(row[self.some])
        low, high = float(row.min()), float(row.max())
        distinct = 1 + int(np.count_nonzero(np.diff(ordered)))
        return Feature(number, subject, column, ordered, low, high, distinct, bins)

    def transformed(self, feature: Feature) -> Feature:
        skew = float(np.mean(feature.ordered.astype(float) ** 2 * feature.ordered))
        if not feature.is_continuous or abs(skew) < SKEWED:
            return feature
        edge = feature.low if skew > 0 else feature.high
        margin = LOG_MARGIN * (abs(float(feature.quantiles([0.5])[0]) - edge) or abs(edge))
        logged = np.log(np.abs(self.values[feature.row].astype(float) - edge) + margin)
        return self.add(np.sign(skew) * _standardized(logged), feature.subject, feature.column)
