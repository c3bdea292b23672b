"""From a fitted design back to the variables in the user's table, which may since have changed."""

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from misspec.intake.formula.derived import is_standard, reads_other_rows
from misspec.intake.formula.terms import categorical_in, tree_of, usages
from misspec.models.covariates import quoted
from misspec.numerics.arrays import Floats, Ints


@dataclass
class Traced:
    """What to condition on, for the fitted rows."""

    columns: dict[str, Any] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)
    # The formula asked to have these columns as factors.
    declared: set[str] = field(default_factory=set)

    def add_design(self, columns: Mapping[str, Floats], is_formula: bool) -> None:
        for name, values in columns.items():
            self.columns[name] = values
            if is_formula and not name.isidentifier():
                self.codes[name] = "" if re.search(r"\]$|:", name) else name


def trace(
    spec: Any, design: Mapping[str, Floats], table: pd.DataFrame, rows: Ints, outcome: set[str]
) -> Traced | None:
    """None if these rows of the table do not give the design that was fitted.

    `spec` is patsy's DesignInfo or formulaic's ModelSpec; `design` holds its columns by name.
    """
    traced = Traced()
    spelled: dict[str, None] = {}
    for term, place in spec.term_slices.items():
        columns = {name: design[name] for name in spec.column_names[place] if name in design}
        uses = usages(term)
        names = list(dict.fromkeys(n for use in uses for n in use.names if n in table.columns))
        if not columns or not uses:
            continue
        if not all(set(use.names) & set(names) for use in uses):
            traced.add_design(columns, is_formula=True)
            continue
        evaluate = _evaluator(spec, term, names, list(columns), table)
        values = evaluate(table)
        fitted = np.column_stack(list(columns.values()))
        if values is None or not np.allclose(values[rows], fitted, rtol=1e-6, atol=1e-9):
            return None
        is_lag = not _is_standard(term) and _reads_other_rows(values, evaluate, table)
        if is_lag or outcome <= set(names) or table[names].iloc[rows].isna().any(axis=None):
            traced.add_design(columns, is_formula=True)
        else:
            spelled |= dict.fromkeys(names)
    traced.declared = categorical_in(spec.terms)
    for name in spelled:
        values = table[name].iloc[rows]
        traced.columns[name] = (
            values.astype("category") if name in traced.declared else values
        ).array
        if code := _arithmetic_code(name, table[name]):
            traced.codes[name] = code
    return traced


def _evaluator(spec: Any, term: Any, names: list[str], columns: list[str], table: Any) -> Any:
    def evaluate(frame: pd.DataFrame) -> Floats | None:
        if columns == names and len(names) == 1 and table[names[0]].dtype.kind in "fiu":
            return frame[names].to_numpy(dtype=float, na_value=np.nan)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                part, frame = spec.subset([term]), frame[names].reset_index(drop=True)
                if hasattr(part, "get_model_matrix"):
                    built = part.get_model_matrix(frame, output="pandas")
                else:
                    from patsy import build_design_matrices

                    built = build_design_matrices([part], frame, return_type="dataframe")[0]
            return built[columns].reindex(range(len(frame))).to_numpy(dtype=float)
        except Exception:  # Whatever the term's code raises, it did not at the time of the fit.
            return None

    return evaluate


def _is_standard(term: Any) -> bool:
    codes = [getattr(factor, "expr", None) or factor.code for factor in term.factors]
    nodes = (n for code in codes if "(" in code for n in ast.walk(tree_of(code)))
    return all(is_standard(node, {}) for node in nodes if isinstance(node, ast.Call))


def _reads_other_rows(values: Floats, evaluate: Any, table: pd.DataFrame) -> bool:
    on_reversed = evaluate(table[::-1])
    return on_reversed is None or any(map(reads_other_rows, values.T, on_reversed.T))


def _arithmetic_code(name: str, values: pd.Series) -> str:
    """Where powers of the column as it stands would fail or overflow in the user's engine."""
    if values.dtype.kind == "M":
        return f"(({quoted(name)} - {quoted(name)}.min()).dt.days)"
    if values.dtype.kind in "iu" and float(values.abs().max()) ** 3 >= 2.0 ** (
        8 * values.dtype.itemsize - 1
    ):
        return f"{quoted(name)}.astype(float)"
    return ""
