"""Whether rows that share an id have like residuals, by their intraclass correlation. Many small
groups cost little to cluster. A column with a few large ones is an omitted variable instead."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from misspec.dependence.correlation import Correlation
from misspec.dependence.table import dependence_of
from misspec.models.fit import Fit, Sample
from misspec.models.power_variance import refitted
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows, combinations_of, is_nested, recode
from misspec.numerics.randomness import stream
from misspec.structure.relation import Relation
from misspec.structure.residuals import KNOTS, MIN_PAIRS, Partialled
from misspec.structure.sorting import flexible
from misspec.tables.words import MISSING

# This is Kish's effective number.
FEWEST_GROUPS = 15
# Groups that add less than this share to a mean's variance do not move the size.
LEAST_DESIGN_EFFECT = 0.1
# A long table is sampled, with so many rows for each of its rows' square root. That keeps over a
# thousand pairs, even from groups of two.
ROWS, ROWS_PER_ROOT = 30_000, 50
# A measure's ties are no accident if it takes under this share of the values that it could.
SPARSE, MOST_DIGITS = 0.05, 6
EVENTS_ONLY = 0.98


@dataclass(frozen=True)
class Grouping:
    name: str
    # A row that has no value is a group of its own.
    codes: Ints
    # These are a column's values, if they are numbers.
    numbers: Floats | None


def examine_groups(whole: Fit, distinct: Fit) -> Relation | None:
    """Of the pairs of rows that share a group, only those in different units count."""
    rows = some_rows(len(distinct.sample))
    if not (candidates := groupings_of(distinct.sample, rows)):
        return None
    fit = distinct.take(rows)
    # Absorbed effects have left the residuals already, and a sample's levels would be too small.
    given = Partialled.of(replace(own := refitted(fit), moments=replace(own.moments, effects=None)))
    found = []
    for grouping in (one for one in candidates if not _follows_from_the_rows(fit, one)):
        correlation = _intraclass(given, grouping, fit.sample.dependence.unit)
        # Bonferroni's correction allows for the number of columns.
        if replace(correlation, pvalue=correlation.pvalue * len(candidates)).is_found:
            found.append((correlation.pvalue, -correlation.strength, correlation.size, grouping))
    if not found:
        return None
    *_, size, best = min(found, key=lambda one: one[:2])
    codes = grouping_by(whole.sample, best.name).codes
    return Relation(
        f"Rows that share a value of {best.name!r} have residuals with a correlation of "
        f"{size:.2f}.",
        f"Declare {best.name!r} as a `cluster`.",
        dependence_of(len(codes), {"cluster": codes}),
        f"{codes.max() + 1:,} clusters by {best.name!r}",
        column=best.name,
    )


def groupings_of(sample: Sample, rows: Rows = ALL_ROWS) -> list[Grouping]:
    """The columns that could be ids. A covariate can be one too, if it never changes for a unit."""
    found, measures = list[Grouping](), set[bytes]()
    for name, values in _columns(sample, rows):
        is_float = values.dtype.kind == "f"
        if is_float and np.count_nonzero((up := np.sort(values))[1:] == up[:-1]) < MIN_PAIRS:
            continue
        grouping = _grouping(name, values)
        sizes = np.bincount(grouping.codes)
        if len(values) - len(sizes) < MIN_PAIRS or len(values) ** 2 < FEWEST_GROUPS * sizes @ sizes:
            continue
        if grouping.numbers is None or _could_be_id(grouping.numbers, name in sample.hints.columns):
            found.append(grouping)
        else:
            measures.add(grouping.codes.tobytes())
    # The square or the logarithm of a measure has the same ties.
    return [g for g in found if g.numbers is None or g.codes.tobytes() not in measures]


def _could_be_id(numbers: Floats, is_spare: bool) -> bool:
    """An unused column of whole numbers could. So could one whose ties are not from rounding."""
    levels = np.unique(numbers[np.isfinite(numbers)])
    if is_spare and not (levels % 1).any():
        return True
    for step in (np.diff(levels).min(initial=1), *0.1 ** np.arange(MOST_DIGITS)):
        if np.allclose(steps := (levels - levels[0]) / step, steps.round(), rtol=0, atol=1e-3):
            return bool(len(levels) < SPARSE * steps[-1])
    return True


def grouping_by(sample: Sample, name: str) -> Grouping:
    return _grouping(*next(_columns(sample, ALL_ROWS, name)))


def _columns(sample: Sample, rows: Rows, only: str | None = None) -> Iterator[tuple[str, Any]]:
    hints = sample.hints
    for name in (name for name in hints.columns if only in (None, name)):
        taken = hints.columns[name].take(hints.position[rows])
        yield name, taken.to_numpy(float, na_value=np.nan) if taken.dtype.kind == "f" else taken
    yield from ((n, values[rows]) for n, values in sample.series.items() if only in (None, n))


def _grouping(name: str, values: Any) -> Grouping:
    """A file's unused columns may still be text, so numerals and missing words are read here."""
    try:
        codes, levels = pd.factorize(values)
    except TypeError:  # Lists are no labels.
        return Grouping(name, np.arange(len(values)), None)
    numbers = None
    if levels.dtype.kind not in "fiumM":
        words = pd.Series(levels, dtype=object).astype(str).str.strip()
        is_absent = np.append(words.str.lower().isin(MISSING), True)
        codes, levels = np.where(is_absent[codes], -1, codes), words.mask(is_absent[:-1])
    if levels.dtype.kind not in "mM":
        read = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)
        if np.isfinite(read).any() and (np.isnan(read) == pd.isna(levels)).all():
            numbers = np.append(read, np.nan)[codes]
    alone = len(levels) + np.arange(len(codes))
    return Grouping(name, recode(np.where(codes < 0, alone, codes)), numbers)


def _follows_from_the_rows(fit: Fit, grouping: Grouping) -> bool:
    """Where few rows are distinct, an unused column may only restate them, as their count does.
    One that only rows with an event have, such as a cause of death, follows from the outcome."""
    rows, variables = len(fit.sample), fit.sample.covariates.variables
    is_shared = np.bincount(grouping.codes)[grouping.codes] > 1
    if np.mean(is_shared == (fit.moments.outcome != 0)) > EVENTS_ONLY > is_shared.mean():
        return True
    if (
        grouping.name not in fit.sample.hints.columns
        or len(pd.unique(fit.moments.outcome)) > rows / 2
    ):
        return False
    same = combinations_of([fit.moments.outcome, *(variable.values for variable in variables)])
    return bool(same.max() < rows / 2 and is_nested(same, grouping.codes))


def _intraclass(given: Partialled, grouping: Grouping, unit: Ints) -> Correlation:
    codes, sizes = grouping.codes, np.bincount(grouping.codes)
    within, inside = _totals(codes), _totals(combinations_of([codes, unit]))
    pairs = sizes * (sizes - 1.0)
    degrees = max(pairs.sum() ** 3 / max(pairs @ (sizes - 2.0), 1) ** 2, 1)

    def measured(own: Partialled) -> Correlation:
        return own.correlation(lambda v: (within(v) - inside(v)) / 2, min(degrees, len(codes)))

    found = measured(given)
    if found.size * pairs.sum() < LEAST_DESIGN_EFFECT * len(codes):
        return Correlation(1.0, found.size)
    if not found.is_found or grouping.numbers is None:
        return found
    # A quantity that the model lacks, or that is made of the outcome, makes its ties alike too.
    # But it does so smoothly in its value.
    is_known = np.isfinite(grouping.numbers)
    values = np.where(is_known, grouping.numbers, np.nanmedian(grouping.numbers))
    rest = given.without([1.0 * is_known, *flexible(values, min(KNOTS, len(sizes) // 8))])
    left = measured(rest)
    covariance = left.size * rest.squares.mean() / given.squares.mean()
    return found if left.is_found and covariance > found.size / 3 else Correlation(1.0, left.size)


def _totals(codes: Ints) -> Callable[[Floats], Floats]:
    """A function that gives each row the total of its group."""
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return lambda values: (members @ values)[codes]


def some_rows(rows: int) -> Rows:
    most = max(ROWS, int(ROWS_PER_ROOT * rows**0.5))
    return ALL_ROWS if rows <= most else np.sort(stream(0, "groups").choice(rows, most, False))
