"""Whether neighbouring rows are dependent, though nothing declared them so."""

import numpy as np
from scipy.special import ndtr

from misspec.diagnosis.checks.sorting import sorting_basis
from misspec.diagnosis.findings import Check
from misspec.models.fit import Fit
from misspec.numerics.projection import (
    FEW_LEVELS,
    leverage_in,
    orthonormalize,
    scale_rows,
    unfitted,
)

# These show a correlation of 0.02, below which the test's size does not move.
ROWS = 30_000
MIN_PAIRS = 15
# A warning needs both, so that it comes with about 1 in 100 tables of independent rows.
WARNING_PVALUE, WARNING_CORRELATION = 0.01, 0.03
# Rows this many places apart stand in for a pair's variance, which may drift along the table.
VARIANCE_LAGS = range(2, 12)


def check_dependence(fit: Fit) -> Check | None:
    """The correlation of each residual with the one before it, where their units differ."""
    # A frequency weight repeats a row, and a fitted model may hold its rows in another order.
    row = fit.sample.row
    is_in_order = (row[1:] > row[:-1]).all()
    fit = fit.take(slice(ROWS) if is_in_order else np.unique(row, return_index=True)[1][:ROWS])
    pairs = fit.sample.dependence.independent_neighbours()
    if fit.moments.effects is not None:
        # Demeaning makes the rows of a small level correlate.
        for codes in fit.moments.effects.T:
            pairs &= (codes[1:] != codes[:-1]) | (codes.max() < FEW_LEVELS)
    if pairs.sum() < MIN_PAIRS:
        return None
    moments, factor = fit.moments, fit.moments.pearson_factor(fit.sample.root_weights)
    sorting = sorting_basis(fit)
    if sorting.shape[1] > 1:
        # Beside functions of the outcome, the model's own columns would leave no residual.
        basis, residual = orthonormalize(sorting)[0], moments.residual
    else:
        basis, constants = moments.projection(factor).basis, [scale_rows(sorting[:, 0], factor)]
        # Weights that follow the outcome leave the scaled residuals a mean of their own.
        for constant in constants if fit.sample.weights is None else [*constants, sorting[:, 0]]:
            left = constant - basis @ (constant @ basis)
            if left @ left > 1e-12 * constant @ constant:
                basis = np.column_stack([basis, left / np.linalg.norm(left)])
        residual = scale_rows(moments.residual, factor)
    before = residual @ residual
    residual = residual - basis @ (basis.T @ residual)
    if not residual @ residual > 1e-12 * before:
        return Check(1.0, 0.0, "The rows are sorted so that their order can show no dependence.")

    # Fitting makes neighbours correlate by minus their entry in the hat matrix.
    squares = residual**2 / unfitted(leverage_in(basis))
    overlap = np.einsum("ij,ij->i", basis[1:], basis[:-1]) * (squares[1:] + squares[:-1]) / 2
    terms = (residual[1:] * residual[:-1] + overlap)[pairs]
    pooled = np.mean([np.mean(residual[k:] ** 2 * residual[:-k] ** 2) for k in VARIANCE_LAGS])
    # A third from the terms themselves cancels their skewness, as in the adaptive test.
    variance = terms @ terms / 3 + 2 / 3 * pooled * len(terms)
    pvalue = float(2 * ndtr(-abs(terms.sum()) / np.sqrt(variance + 1e-300)))
    correlation = float(np.clip(terms.mean() / squares.mean(), -1, 1))
    summary = f"Each residual has a correlation of {correlation:.2f} with the row before it."
    is_found = pvalue <= WARNING_PVALUE and abs(correlation) >= WARNING_CORRELATION
    advice = (
        "The rows look serially dependent, so the p-value cannot be trusted. Declare groups "
        "with `cluster`, or their order with `time`."
    )
    return Check(pvalue, correlation, summary, advice=advice if is_found else "")
