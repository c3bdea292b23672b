"""Whether neighbouring rows of the table are dependent, or only sorted."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import ndtr

from misspec.dependence.correlation import FOUND_PVALUE, Correlation
from misspec.doubts import Doubt
from misspec.models.fit import Fit
from misspec.models.power_variance import refitted
from misspec.numerics.arrays import Flags, Floats, Ints, combinations_of
from misspec.numerics.projection import FEW_LEVELS
from misspec.structure.relation import Relation
from misspec.structure.residuals import (
    MIN_PAIRS,
    Partialled,
    explains,
    shared_ranks,
    smooth_functions,
)
from misspec.structure.row_blocks import row_blocks
from misspec.structure.sorting import (
    cells_of,
    is_listed_by_factors,
    looks_ranked,
    looks_sorted_within_cells,
    sorting_of,
    trend_in_position,
)

# These show a correlation of 0.02, below which the test's size does not move.
ROWS = 30_000
# Rows this many places apart stand in for a pair's variance, which may drift along the table.
VARIANCE_LAGS = np.arange(2, 12)
# A slight correlation matters if it is shared by many rows, as in large groups. So each residual
# is also set against the sum of so many before it, with this share of the check's level.
WINDOW, WINDOW_SHARE = 12, 0.3
# A fit with a column for every few runs of equal covariates would explain groups' shocks too.
RUNS_PER_COLUMN = 3
PILED = 0.1
DECLARATION = "Declare groups with `cluster`, or their order with `time`."


def examine_neighbours(whole: Fit, distinct: Fit) -> tuple[Correlation | None, Relation | None]:
    """The correlation of each residual with the one before it, where their units differ. It is
    measured on the `distinct` rows, which are in the table's order."""
    fit = refitted(distinct if len(distinct.sample) <= ROWS else distinct.take(slice(ROWS)))
    rows = np.arange(len(fit.sample))
    pairs = fit.sample.dependence.are_apart(rows[:-1], rows[1:])
    if fit.moments.effects is not None:
        # Demeaning makes the rows of a small level correlate.
        for codes in fit.moments.effects.T:
            pairs &= (codes[1:] != codes[:-1]) | (codes.max() < FEW_LEVELS)
    if pairs.sum() < MIN_PAIRS:
        return None, None
    covariates = [variable.values for variable in fit.sample.covariates.variables]
    indices = [] if fit.moments.index is None else [fit.moments.index]
    outcomes = [v for v in (fit.moments.outcome, fit.moments.measured) if v is not None]
    # Those who do something are often listed apart from those who do not.
    zeros = np.count_nonzero(outcomes[0] == 0)
    is_piled = len(outcomes) == 1 and zeros > PILED * len(rows) and not fit.moments.is_binary
    outcomes = [1.0 * (outcomes[0] != 0), *outcomes] if is_piled else outcomes
    sorting = sorting_of([*covariates, *indices], outcomes)
    # A sorted tally, or a table sorted by covariates and outcome, has no order of its own left.
    if sorting.is_by_covariate and (sorting.is_by_outcome or whole.sample.has_counts):
        return None, None
    given, unit = Partialled.of(fit, sorting.basis), fit.sample.dependence.unit
    if (found := _correlation(given, pairs, unit)) is None or not found.is_found:
        return found, None

    # Nor has a tally that was written out, with each distinct row in one run.
    same = combinations_of([*covariates, *outcomes])
    if np.count_nonzero(np.diff(same)) == same.max() < len(same) / 2:
        return None, None

    def left_by(columns: list[Floats]) -> Correlation:
        return _correlation(given.without(columns), pairs, unit) or Correlation(1.0, 0.0)

    shared = shared_ranks(covariates, rows[:-1], rows[1:])
    ranks = [own for own, _ in shared]
    smooth, cells = smooth_functions(shared), cells_of(ranks)
    runs = 1 + np.count_nonzero(np.diff(ranks).any(axis=0)) if ranks else len(rows)
    is_listed = is_listed_by_factors(ranks)
    if is_listed and looks_sorted_within_cells(covariates, outcomes):
        return None, None
    left = left_by(smooth + cells if is_listed else smooth)
    if explains(left, found) and (is_listed or RUNS_PER_COLUMN * len(smooth) <= runs):
        return left, None
    is_sorted = explains(left_by(smooth + cells), found)
    is_sorted |= explains(left_by(trend_in_position(len(rows))), found)
    is_sorted |= sorting.is_by_outcome or looks_sorted_within_cells(covariates, outcomes)
    columns = [column.standardized(slice(None)) for column in whole.sample.covariates.columns]
    blocks, do_blocks_cope = row_blocks(whole.sample.row, given.residual, columns)
    evidence = f"The rows look serially dependent. {in_order(found)}"
    is_open = bool(is_sorted or looks_ranked(outcomes[-1], covariates))
    evidence += " The way that the table is sorted could explain that." * is_open
    # Where blocks do not cope they are few, and could hide any misfit.
    is_open |= not do_blocks_cope
    relation = Relation(
        evidence, DECLARATION, blocks, f"{blocks.n_units} blocks of neighbouring rows", (), is_open
    )
    if do_blocks_cope or is_sorted:
        return found, relation
    cause = "Neighbouring residuals stay alike for too long for blocks of rows to allow for it."
    return found, replace(relation, doubts=(Doubt(cause, relation.remedy, "rejection"),))


def in_order(found: Correlation) -> str:
    rows = "row" if found.reach == 1 else f"{found.reach:.0f} rows"
    return f"Each residual has a correlation of {found.size:.2f} with the {rows} before it."


def _correlation(given: Partialled, pairs: Flags, unit: Ints) -> Correlation | None:
    """The first autocorrelation over those pairs of rows. None if no residual is left."""
    residual, basis, squares = given.residual, given.basis, given.squares
    if not residual.any():
        return None
    # Fitting makes neighbours correlate by minus their entry in the hat matrix.
    overlap = np.einsum("ij,ij->i", basis[1:], basis[:-1]) * (squares[1:] + squares[:-1]) / 2
    terms = (residual[1:] * residual[:-1] + overlap)[pairs]
    sizes = residual**2
    lagged = np.correlate(np.concatenate([sizes, np.zeros(VARIANCE_LAGS[-1])]), sizes)
    pooled = lagged[VARIANCE_LAGS] @ (1 / (len(sizes) - VARIANCE_LAGS)) / len(VARIANCE_LAGS)
    # A third from the terms themselves cancels their skewness, as in the adaptive test.
    variance = terms @ terms / 3 + 2 / 3 * pooled * len(terms)
    # In a panel that is stacked by period, the same two units are neighbours again and again.
    centred = terms - (mean := terms.sum() / len(terms))
    by_unit = np.bincount(unit[1:][pairs], centred)
    inflation = max(float(by_unit @ by_unit / (centred @ centred + 1e-300)), 1)
    pvalue = float(2 * ndtr(-abs(mean) * len(terms) / np.sqrt(inflation * variance + 1e-300)))
    near = Correlation(pvalue, min(max(float(mean * len(squares) / squares.sum()), -1.0), 1.0))
    if not pairs.all() or len(residual) < 10 * WINDOW:
        return near
    wide = given.correlation(
        _sums_before, (len(residual) - WINDOW - 1) * 8 / (9 * WINDOW), inflation
    )
    pvalues = _sidak(near.pvalue, 1 - WINDOW_SHARE), _sidak(wide.pvalue, WINDOW_SHARE)
    # The nearest row's correlation is the one that readers know, so it stands where it can.
    is_wide = pvalues[1] <= pvalues[0] and near.pvalue > FOUND_PVALUE
    return replace(wide if is_wide else near, pvalue=min(pvalues))


def _sums_before(values: Floats) -> Floats:
    """A moving sum of `WINDOW` rows, by doubling, since NumPy's cumulative sum is slower."""
    run, sums = WINDOW // 4, np.zeros(values.shape)
    window = reduce(np.add, (values[1 + k : k - run] for k in range(run)))
    for width in (run, 2 * run):
        window = window[:-width] + window[width:]
    sums[WINDOW + 1 :] = window
    return sums


def _sidak(pvalue: float, share: float) -> float:
    """The p-value of a test that has this share of the level."""
    return float(-np.expm1(np.log1p(-pvalue) / share)) if pvalue < 1 else 1.0
