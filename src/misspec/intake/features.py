"""X and y, for estimators that do not keep their data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from misspec.errors import InputError
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, has_labels, select_rows
from misspec.models.design import distinct_names
from misspec.numerics.arrays import Floats
from misspec.numerics.memory import check_memory

OUTCOME = "(outcome)"


def dense(matrix: Any) -> np.ndarray:
    rows, columns = [*np.shape(matrix), 1, 1][:2]
    check_memory(rows, columns, 1, "Fit and test the model on a sample of the rows.")
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def feature_table(
    request: Request, width: int, fitted_names: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """X as a table with y beside it, and the columns that the estimator was fitted on."""
    kind, features = type(request.model).__name__, request.data
    if features is None or request.y is None:
        raise InputError(f"A {kind} does not keep its data: call spec_test(estimator, X, y).")
    has_names = hasattr(features, "columns")
    frame = as_frame(features) if has_names else pd.DataFrame(dense(features))
    frame = frame if has_names else frame.rename(columns=lambda j: f"x{j + 1}")
    names = fitted_names or list(frame.columns)
    if not (has_names and fitted_names):
        if frame.shape[1] != width:
            raise InputError(f"X has {frame.shape[1]} columns; the fit had {width}.")
        frame = frame.set_axis(names, axis=1)
    target = np.squeeze(np.asarray(request.y))
    if target.shape != (len(frame),):
        raise InputError(f"y has shape {target.shape}, but X has {len(frame)} rows.")
    return pd.concat([frame, pd.DataFrame({OUTCOME: target}, frame.index)], axis=1), names


def complete_rows(
    request: Request, table: pd.DataFrame, used: Iterable[str]
) -> tuple[FittedRows, pd.DataFrame, tuple[str, ...]]:
    """The rows that have all these columns, those columns on them, and notes on the others."""
    chosen = select_rows(table, dict.fromkeys(used), Roles())
    labels = table.index[chosen.row] if has_labels(request.data) else None
    return FittedRows(chosen.row, len(table), labels), chosen.frame, tuple(chosen.notes)


def with_intercept(estimator: Any, matrix: Floats, names: Any) -> tuple[pd.DataFrame, Floats]:
    """The design and θ of an estimator that keeps its intercept apart."""
    theta, names = dense(estimator.coef_).ravel(), list(map(str, names))
    if estimator.fit_intercept:
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        names, theta = ["Intercept", *names], np.append(estimator.intercept_, theta)
    return pd.DataFrame(matrix, columns=distinct_names(names), copy=False), theta
