"""Finding a fit's rows in its table, which may since have changed, and the variables there."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.record import Record
from misspec.intake.rows import as_frame, has_labels, has_labels_of
from misspec.intake.tracing import Traced, trace
from misspec.numerics.arrays import Ints

CHANGED = (
    "The table has changed since the fit, or a name in the formula has. The test uses the fit's "
    "own columns, so it cannot look inside their transforms."
)


def locate(record: Record, given: Any) -> tuple[FittedRows, Traced]:
    """`given` is an optional table in which to look up names."""
    found, traced = record.rows, None
    if not record.keeps_data:
        found = replace(found, frame=record.table.iloc[found.positions])
        return found, trace(record, record.table, found.positions) or Traced.of_design(record)
    if record.table is not None:
        found = replace(found, has_changed=True)
        for table, rows in _candidates(record.table, found):
            if (traced := trace(record, table, rows)) is not None:
                has_changed = not _agrees(_known(record, None), table, rows)
                found = replace(found, frame=table.iloc[rows], has_changed=has_changed)
                break
    if given is not None:
        known = _known(record, traced)
        pairs = _candidates(given, found, known)
        table, rows = next((p for p in pairs if _agrees(known, *p)), (None, found.positions))
        if table is None:
            raise InputError("`data` does not line up with the rows that the model was fitted on.")
        frame = table.iloc[rows]
        found = FittedRows(rows, len(table), frame.index if has_labels(given) else None, frame)
        traced = traced or trace(record, table, rows)
    if traced is None:
        traced = Traced.of_design(record)
        traced.notes += [CHANGED] if record.table is not None and record.terms else []
    return found, traced


def _known(record: Record, traced: Traced | None) -> dict[Any, Any]:
    """The fit's columns by name. Models of categories keep codes, not the table's values."""
    outcomes = {} if record.categories else dict(record.outcomes.items())
    return dict(record.design.items()) | outcomes | (traced.columns if traced else {})


def _candidates(
    data: Any, fitted: FittedRows, known: dict[Any, Any] | None = None
) -> Iterator[tuple[pd.DataFrame, Ints]]:
    """The table, with each place where the fitted rows may be in it, the likeliest first."""
    if isinstance(data, dict):
        data = {
            name: values for name, values in data.items() if np.shape(values) == (fitted.total,)
        }
    table, labels, positions = as_frame(data), fitted.labels, fitted.positions
    if labels is not None and has_labels_of(table, labels):
        yield table, table.index.get_indexer(labels)
    if len(table) == fitted.total:
        yield table, positions
    elif len(table) == len(positions):
        yield table, np.arange(len(table))
    elif known and len(table) > fitted.total and (names := _shared(known, table)):
        # A subset that lost its labels can be found by its values, unless they repeat.
        tables = (pd.DataFrame({n: _numbers(c[n]) for n in names}) for c in (table, known))
        whole, part = (pd.util.hash_pandas_object(one, index=False) for one in tables)
        whole = whole.drop_duplicates(keep=False)
        if part.isin(whole).all():
            yield table, whole.index.to_numpy()[pd.Index(whole).get_indexer(part)]


def _shared(known: dict[Any, Any], table: pd.DataFrame) -> list[str]:
    """The numeric columns that both have."""
    names = [name for name in known if name in table.columns and table[name].ndim == 1]
    return [n for n in names if table[n].dtype.kind in "fiub" and known[n].dtype.kind in "fiub"]


def _numbers(values: Any) -> Any:
    return values.to_numpy(dtype=float, na_value=np.nan)


def _agrees(known: dict[Any, Any], table: pd.DataFrame, rows: Ints) -> bool:
    return all(
        np.allclose(_numbers(table[name])[rows], _numbers(known[name]), rtol=1e-6, atol=0)
        for name in _shared(known, table)
    )
