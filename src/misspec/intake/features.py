"""X and y, for estimators that do not keep their data."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from misspec.errors import InputError
from misspec.intake.formula.matrices import MAX_CELLS
from misspec.intake.request import Request
from misspec.intake.rows import as_frame
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import Floats

OUTCOME = "(outcome)"
MISMATCH_T = 3


def dense(matrix: Any) -> np.ndarray:
    if math.prod(np.shape(matrix)) > MAX_CELLS:
        raise InputError(f"X has shape {np.shape(matrix)}; the limit is {MAX_CELLS:,} cells.")
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def feature_table(
    request: Request, width: int, fitted_names: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """X as a table with y beside it, and the columns that the estimator was fitted on."""
    kind, features = type(request.model).__name__, request.data
    if features is None or request.y is None:
        raise InputError(f"A {kind} does not keep its data: call spec_test(estimator, X, y).")
    if request.roles.absorb is not None:
        raise InputError("`absorb` needs a formula.")
    has_names = hasattr(features, "columns")
    frame = (
        as_frame(features)
        if has_names
        else pd.DataFrame(dense(features)).rename(columns=lambda j: f"x{j + 1}")
    )
    names = fitted_names or list(frame.columns)
    if not (has_names and fitted_names):
        if frame.shape[1] != width:
            raise InputError(f"X has {frame.shape[1]} columns; the fit had {width}.")
        frame = frame.set_axis(names, axis=1)
    target = np.squeeze(np.asarray(request.y))
    if target.shape != (len(frame),):
        raise InputError(f"y has shape {target.shape}, but X has {len(frame)} rows.")
    return pd.concat([frame, pd.DataFrame({OUTCOME: target}, frame.index)], axis=1), names


def mismatch_cautions(model: IndexModel, theta: Floats) -> Iterator[str]:
    """On the rows that it saw, a fit's outcome rises one for one with its prediction, or faster
    under a penalty. That fails if X or y has since been sorted, scaled or swapped."""
    with np.errstate(all="ignore"):
        moments = model.moments(theta)
        fitted = moments.outcome - moments.residual
        fitted = fitted - fitted.mean()
        terms = fitted * (moments.residual - moments.residual.mean())
        is_clear = terms.sum() < -MISMATCH_T * np.linalg.norm(terms - terms.mean())
        if not np.isfinite(terms).all() or (is_clear and terms.sum() < -0.5 * fitted @ fitted):
            yield (
                "The estimator predicts this y poorly from this X, so they do not line up with "
                "the data that it was fitted on. Was one of them sorted or changed?"
            )
