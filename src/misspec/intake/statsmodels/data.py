"""The table behind a statsmodels fit, once it is confirmed to give the fit's own design."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.fitted_rows import FittedRows, alignments
from misspec.intake.rows import as_frame
from misspec.intake.tracing import Traced, trace
from misspec.models.covariates import matrix_columns, quoted
from misspec.models.design import distinct_names
from misspec.numerics.arrays import Floats, Ints

CHANGED = (
    "The table has changed since the fit, or a name in the formula has. The test uses the fit's "
    "own columns, so it cannot look inside their transforms."
)


def design_names(model: Any) -> list[str]:
    """A model's list of names also holds its other equation's, and its further parameters'."""
    width = model.exog.shape[1]
    first = (
        width
        if type(model).__name__ == "HurdleCountModel" and len(model.exog_names) > width
        else getattr(model, "k_inflate", 0)
    )
    return distinct_names(model.exog_names[first : first + width])


def design_columns(model: Any) -> dict[str, Floats]:
    return dict(zip(design_names(model), matrix_columns(model.exog), strict=True))


def find_data(model: Any, given: Any) -> tuple[FittedRows, Traced, list[str]]:
    """`given` is an optional table in which to look up names. The last item holds notes."""
    dropped = getattr(model.data, "missing_row_idx", None) or []
    total = len(model.endog) + len(dropped)
    positions = np.delete(np.arange(total), dropped)
    own = getattr(model.data, "frame", None)
    labels = model.data.row_labels if own is None or _has_labels(own) else None
    found, traced = FittedRows(None, positions, total, labels), None
    if own is not None:
        found = FittedRows(None, positions, total, labels, has_changed=True)
        for table, rows in _candidates(own, labels, positions, total):
            if (traced := _traced(model, table, rows)) is not None:
                is_whole = _agrees(_outcome(model), table, rows)
                found = FittedRows(table, rows, len(table), labels, has_changed=not is_whole)
                break
    if given is not None:
        columns = {**design_columns(model), **_outcome(model)}
        columns |= {} if traced is None else traced.columns
        pairs = _candidates(given, labels, positions, total)
        table, rows = next(((t, r) for t, r in pairs if _agrees(columns, t, r)), (None, positions))
        if table is None:
            raise InputError("`data` does not line up with the rows that the model was fitted on.")
        found = FittedRows(table, rows, len(table), labels)
        traced = traced or _traced(model, table, rows)
    notes = [CHANGED] if traced is None and own is not None and _spec(model) is not None else []
    if traced is None:
        traced = Traced()
        traced.add_design(design_columns(model), is_formula=own is not None)
    return found, traced, notes


def _outcome(model: Any) -> dict[str, Any]:
    """Models of categories keep codes, which are not the table's values."""
    is_coded = type(model).__name__ in ("OrderedModel", "MNLogit")
    return {} if is_coded else {str(model.endog_names): model.endog}


def _has_labels(data: Any) -> bool:
    columns = data.values() if isinstance(data, dict) else [data]
    return any(isinstance(column, pd.DataFrame | pd.Series) for column in columns)


def _candidates(
    data: Any, labels: pd.Index | None, positions: Ints, total: int
) -> Iterator[tuple[pd.DataFrame, Ints]]:
    if isinstance(data, dict):
        data = {name: values for name, values in data.items() if np.shape(values) == (total,)}
    table = as_frame(data)
    return ((table, rows) for rows in alignments(table, labels, positions, total))


def _spec(model: Any) -> Any:
    names = ("model_spec", "design_info", "model_spec_linear", "design_info_linear")
    held = {**vars(model), **vars(model.data)}
    return next((held[name] for name in names if held.get(name) is not None), None)


def _traced(model: Any, table: pd.DataFrame, rows: Ints) -> Traced | None:
    if (spec := _spec(model)) is None:
        return None
    left = str(getattr(model, "formula", "")).partition("~")[0]
    outcome = {name for name in table.columns if name in re.findall(r"[\w.]+", left)}
    return trace(spec, design_columns(model), table, rows, outcome or {left})


def _agrees(columns: dict[Any, Any], table: pd.DataFrame, rows: Ints) -> bool:
    """Whether the numeric columns that the table has under these names hold these values."""
    for name, values in columns.items():
        is_shared = name in table.columns and table[name].ndim == 1
        if is_shared and table[name].dtype.kind in "fiub" and values.dtype.kind in "fiub":
            held = table[name].to_numpy(dtype=float, na_value=np.nan)[rows]
            if not np.allclose(held, np.asarray(values, dtype=float), rtol=1e-6, atol=0):
                return False
    return True


def offset_code(offset: Floats | None, found: FittedRows) -> str:
    """The column, or its logarithm, that the offset was taken from."""
    if offset is None or found.table is None:
        return ""
    for name, values in found.table.select_dtypes("number").items():
        held = values.to_numpy(dtype=float, na_value=np.nan)[found.positions]
        for code, expected in (
            (quoted(name), offset),
            (f"np.log({quoted(name)})", np.exp(offset.clip(max=700))),
        ):
            if np.allclose(held, expected, rtol=1e-9, atol=0):
                return code
    return ""
