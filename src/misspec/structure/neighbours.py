"""Whether neighbouring rows are dependent, though nothing declared them so."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from misspec.dependence.neighbours import FOUND_PVALUE, Neighbours
from misspec.models.fit import Fit
from misspec.models.power_variance import refitted
from misspec.numerics.arrays import Flags, Floats
from misspec.numerics.projection import (
    FEW_LEVELS,
    leverage_in,
    orthonormalize,
    scale_rows,
    unfitted,
)
from misspec.structure.row_blocks import row_blocks
from misspec.structure.sorting import looks_sorted_within_cells, slow_functions, sorting_of

# These show a correlation of 0.02, below which the test's size does not move.
ROWS = 30_000
MIN_PAIRS = 15
# Rows this many places apart stand in for a pair's variance, which may drift along the table.
VARIANCE_LAGS = range(2, 12)
# A slight correlation matters if it is shared by many rows, as in large groups. So each residual
# is also set against the sum of so many before it, with this share of the check's level.
WINDOW, WINDOW_SHARE = 12, 0.3
# The covariates explain the correlation if they leave less than this share of it.
LEFT_SHARE = 0.5


def examine_neighbours(whole: Fit) -> Neighbours | None:
    """The correlation of each residual with the one before it, where their units differ."""
    # A frequency weight repeats a row, and a fitted model may hold its rows in another order.
    row = whole.sample.row
    is_in_order = (row[1:] > row[:-1]).all()
    fit = whole.take(slice(ROWS) if is_in_order else np.unique(row, return_index=True)[1][:ROWS])
    fit = refitted(fit)
    pairs = fit.sample.dependence.independent_neighbours()
    if fit.moments.effects is not None:
        # Demeaning makes the rows of a small level correlate.
        for codes in fit.moments.effects.T:
            pairs &= (codes[1:] != codes[:-1]) | (codes.max() < FEW_LEVELS)
    if pairs.sum() < MIN_PAIRS:
        return None
    covariates = [variable.values for variable in fit.sample.covariates.variables]
    indices = [] if fit.moments.index is None else [fit.moments.index]
    outcomes = [v for v in (fit.moments.outcome, fit.moments.measured) if v is not None]
    sorting = sorting_of([*covariates, *indices], outcomes)
    # A sorted tally, or a table sorted by covariates and outcome, has no order of its own left.
    has_counts = not is_in_order and len(np.unique(row)) < len(row)
    if sorting.is_by_covariate and (sorting.is_by_outcome or has_counts):
        return Neighbours(1.0, 0.0)
    basis, residual = _fitted_part(fit, sorting.basis)
    residual, found = _correlated(residual, basis, pairs)
    if not found.are_dependent or sorting.is_by_outcome or not whole.sample.dependence.is_rowwise:
        return found
    if (is_copy := _copies(fit)).any():
        # Such rows may stand for counts, and then get the result that weights would.
        distinct = examine_neighbours(fit.take(np.flatnonzero(~is_copy)))
        if distinct is not None and not distinct.are_dependent:
            return replace(found, is_from_copies=True)
    columns = [column.standardized(slice(None)) for column in whole.sample.covariates.columns]
    blocks, do_blocks_cope = row_blocks(row, residual, columns)
    flexible = orthonormalize(np.column_stack([basis, *slow_functions(covariates)]))[0]
    left = _correlated(residual, flexible, pairs)[1]
    is_explained = not left.are_dependent and left.strength < LEFT_SHARE * found.strength
    may_be_sorted = is_explained or looks_sorted_within_cells(covariates, outcomes)
    return replace(found, blocks=blocks, do_blocks_cope=do_blocks_cope, may_be_sorted=may_be_sorted)


def _correlated(residual: Floats, basis: Floats, pairs: Flags) -> tuple[Floats, Neighbours]:
    """The partialled-out residuals, and their first autocorrelation over those pairs of rows."""
    before = residual @ residual
    residual = residual - basis @ (basis.T @ residual)
    if not residual @ residual > 1e-12 * before:
        return residual, Neighbours(1.0, 0.0)

    # Fitting makes neighbours correlate by minus their entry in the hat matrix.
    squares = residual**2 / unfitted(leverage_in(basis))
    overlap = np.einsum("ij,ij->i", basis[1:], basis[:-1]) * (squares[1:] + squares[:-1]) / 2
    terms = (residual[1:] * residual[:-1] + overlap)[pairs]
    pooled = np.mean([np.mean(residual[k:] ** 2 * residual[:-k] ** 2) for k in VARIANCE_LAGS])
    # A third from the terms themselves cancels their skewness, as in the adaptive test.
    variance = terms @ terms / 3 + 2 / 3 * pooled * len(terms)
    pvalue = float(2 * ndtr(-abs(terms.sum()) / np.sqrt(variance + 1e-300)))
    found = Neighbours(pvalue, float(np.clip(terms.mean() / squares.mean(), -1, 1)))
    if pairs.all() and len(residual) >= 10 * WINDOW:
        wide, average = _over_window(residual, basis, squares)
        near, wide = _sidak(pvalue, 1 - WINDOW_SHARE), _sidak(wide, WINDOW_SHARE)
        # The nearest row's correlation is the one that readers know, so it stands where it can.
        is_wide = wide <= near and found.pvalue > FOUND_PVALUE
        shown = (average, WINDOW) if is_wide else (found.correlation, 1)
        found = Neighbours(min(near, wide), *shown)
    return residual, found


def _copies(fit: Fit) -> Flags:
    """Whether each row is the same as the one before it."""
    residual = fit.moments.residual
    is_same = np.isclose(residual[1:], residual[:-1], rtol=1e-9, atol=0)
    for variable in fit.sample.covariates.variables:
        is_same &= variable.values[1:] == variable.values[:-1]
    return np.append(False, is_same)


def _sidak(pvalue: float, share: float) -> float:
    """The p-value of a test that has this share of the level."""
    return float(-np.expm1(np.log1p(-pvalue) / share)) if pvalue < 1 else 1.0


def _over_window(residual: Floats, basis: Floats, squares: Floats) -> tuple[float, float]:
    """The one-sided p-value of the mean correlation with the rows before, and that mean."""

    def before(values: Floats) -> Floats:
        totals = np.cumsum(values, axis=0)
        return totals[WINDOW:-1] - totals[: -WINDOW - 1]

    later, rows = slice(WINDOW + 1, None), len(residual) - WINDOW - 1
    total = residual[later] @ before(residual)
    total += np.einsum("ij,ij->i", basis[later], before(basis)) @ squares[later]
    z = total / np.sqrt(squares[later] @ before(squares) + 1e-300)
    # The sum is a quadratic form, as skewed as a chi-square with these degrees of freedom.
    degrees = rows * 8 / (9 * WINDOW)
    pvalue = float(chdtrc(degrees, max(degrees + z * np.sqrt(2 * degrees), 0)))
    return pvalue, float(np.clip(total / (rows * WINDOW * squares.mean()), -1, 1))


def _fitted_part(fit: Fit, sorting: Floats) -> tuple[Floats, Floats]:
    """A basis of what fitting and sorting have done to the residuals, and those on its scale."""
    moments, factor = fit.moments, fit.moments.pearson_factor(fit.sample.root_weights)
    # Beside functions of the outcome, the model's own columns would leave no residual. A time at
    # risk is one too, and removing it would leave the events, which follow the order of enrolment.
    if sorting.shape[1] > 1 or fit.traits.is_censored:
        return orthonormalize(sorting)[0], moments.residual
    basis, constants = moments.projection(factor).basis, [scale_rows(sorting[:, 0], factor)]
    # Weights that follow the outcome leave the scaled residuals a mean of their own.
    for constant in constants if fit.sample.weights is None else [*constants, sorting[:, 0]]:
        left = constant - basis @ (constant @ basis)
        if left @ left > 1e-12 * constant @ constant:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return basis, scale_rows(moments.residual, factor)
