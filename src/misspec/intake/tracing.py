"""From a fitted design back to the variables in the user's table."""

import ast
import warnings
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import Formula

from misspec.formula_code import NO_CODE, Code, filled, quoted
from misspec.intake.formula.derived import is_standard, reads_other_rows
from misspec.intake.formula.expressions import tree_of, usage_in
from misspec.intake.formula.terms import categorical_in, trees_of, usages
from misspec.intake.record import Record
from misspec.intake.rows import dropped_notes
from misspec.numerics.arrays import Floats, Ints


@dataclass
class Traced:
    """What to condition on, for the fitted rows."""

    columns: dict[str, pd.Series] = field(default_factory=dict)
    codes: dict[str, Code] = field(default_factory=dict)
    # The formula asked to have these columns as factors.
    declared: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_design(cls, record: Record) -> Self:
        traced = cls()
        traced.add_design(record.exogenous, record)
        return traced

    def add_design(self, columns: pd.DataFrame, record: Record) -> None:
        """A formula names a column by its code, but no code gives one level or product alone."""
        for name, values in columns.items():
            self.columns[name] = values
            if record.formula and (name.endswith("]") or ":" in name):
                self.codes[name] = NO_CODE
            elif isinstance(label := record.labelled(name), Code):
                self.codes[name] = label


def trace(record: Record, table: pd.DataFrame, rows: Ints) -> Traced | None:
    """None if these rows of the table do not give the design that was fitted."""
    if (spec := _spec(record, table)) is None:
        return None
    design, traced = record.exogenous, Traced()
    outcome = {n for name in record.outcomes for n in _names_in(str(name), table)}
    spelled: dict[str, None] = {}
    for term, place in spec.term_slices.items():
        columns = design[[name for name in spec.column_names[place] if name in design]]
        uses = usages(term)
        names = list(dict.fromkeys(n for use in uses for n in use.names if n in table.columns))
        if columns.empty or not uses:
            continue
        if not all(set(use.names) & set(names) for use in uses):
            traced.add_design(columns, record)
            continue
        evaluate = _evaluator(spec.subset([term]), names, list(columns), record.context)
        values = evaluate(table)
        if values is None or not np.allclose(values[rows], columns, rtol=1e-6, atol=1e-9):
            return None
        is_lag = not _is_standard(term) and _reads_other_rows(values, evaluate, table)
        is_outcome = bool(outcome) and outcome <= set(names)
        if is_lag or is_outcome or table[names].iloc[rows].isna().any(axis=None):
            traced.add_design(columns, record)
        else:
            spelled |= dict.fromkeys(names)
    traced.declared = categorical_in(spec.terms)
    for name in spelled:
        column = table[name].iloc[rows]
        traced.columns[name] = column.astype("category") if name in traced.declared else column
    traced.add_design(design.drop(columns=list(spec.column_names), errors="ignore"), record)
    if len(rows) < len(table) and record.keeps_data:
        missing = table[[*sorted(outcome), *spelled]].isna().sum()
        traced.notes += dropped_notes({f"{name!r} is missing": n for name, n in missing.items()})
    return traced


def _names_in(outcome: str, table: pd.DataFrame) -> list[str]:
    """The columns behind an outcome, which a package names by its code."""
    try:
        names = (outcome,) if outcome in table else usage_in(tree_of(Code.read(outcome))).names
    except ValueError:
        return []
    return [name for name in names if name in table]


def _spec(record: Record, table: pd.DataFrame) -> Any:
    if not isinstance(record.terms, str):
        return record.terms
    try:
        built = Formula(record.terms).get_model_matrix(table, context=record.context)
    except Exception:  # The table may lack a name, and the user's code can raise anything.
        return None
    return built.model_spec


def _evaluator(spec: Any, names: list[str], columns: list[str], context: Any) -> Any:
    def evaluate(frame: pd.DataFrame) -> Floats | None:
        if columns == names and len(names) == 1 and frame[names[0]].dtype.kind in "fiu":
            return frame[names].to_numpy(dtype=float, na_value=np.nan)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                frame = frame[names].reset_index(drop=True)
                if hasattr(spec, "get_model_matrix"):
                    built = spec.get_model_matrix(frame, output="pandas", context=context)
                else:
                    from patsy import build_design_matrices

                    built = build_design_matrices([spec], frame, return_type="dataframe")[0]
            return built[columns].reindex(range(len(frame))).to_numpy(dtype=float)
        except Exception:  # Whatever the term's code raises, it did not at the time of the fit.
            return None

    return evaluate


def _is_standard(term: Any) -> bool:
    nodes = (node for tree in trees_of(term) for node in ast.walk(tree))
    return all(is_standard(node, {}) for node in nodes if isinstance(node, ast.Call))


def _reads_other_rows(values: Floats, evaluate: Any, table: pd.DataFrame) -> bool:
    on_reversed = evaluate(table[::-1])
    return on_reversed is None or any(map(reads_other_rows, values.T, on_reversed.T))


def arithmetic_code(name: str, values: Any) -> dict[str, Code]:
    """Where powers of the column as it stands would fail or overflow in the user's engine."""
    if values.dtype.kind == "M":
        return {name: filled("(({} - {}.min()).dt.days)", quoted(name), quoted(name))}
    largest = 2.0 ** (8 * values.dtype.itemsize - 1) if values.dtype.kind in "iu" else None
    if largest and float(np.abs(values).max()) ** 3 >= largest:
        return {name: filled("{}.astype(float)", quoted(name))}
    return {}


def code_of(values: Any, frame: pd.DataFrame | None) -> Code:
    """The column, or its logarithm, that these values were taken from."""
    for name, column in () if frame is None else frame.select_dtypes("number").items():
        held = column.to_numpy(dtype=float, na_value=np.nan)
        if np.allclose(held, values, rtol=1e-9, atol=0):
            return quoted(name)
        if (held > 0).all() and np.allclose(np.log(held), values, rtol=0, atol=1e-9):
            return filled("np.log({})", quoted(name))
    return NO_CODE
