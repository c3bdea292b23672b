"""Parts of a formula that must be computed on the whole table, before any row is dropped.

A lag reads other rows, a date's month needs the date as it was, and pd.cut can make missing values.
"""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from misspec.errors import InputError
from misspec.formula_code import Code, Value
from misspec.intake.formula.expressions import code_of, evaluate_code, name_of, tree_of, usage_in
from misspec.intake.formula.spelling import R_NAMES
from misspec.intake.formula.terms import ParsedFormula, factors_in

# These NumPy functions work row by row, but are no ufuncs.
ROWWISE_IN_NUMPY = ("clip", "round")


@dataclass
class Derived:
    """New columns, each named by its code."""

    columns: dict[str, pd.Series] = field(default_factory=dict)
    # A test conditions on the columns that each reads or, if it reads other rows, on itself. The
    # outcome's lag is a covariate, though the outcome is not.
    stands_for: dict[str, tuple[str, ...]] = field(default_factory=dict)
    codes: dict[str, Code] = field(default_factory=dict)

    def underlying(self, names: list[str]) -> list[str]:
        return list(dict.fromkeys(n for name in names for n in self.stands_for.get(name, (name,))))


def derive(
    parsed: ParsedFormula, data: pd.DataFrame, helpers: Mapping[str, Any]
) -> tuple[ParsedFormula, Derived]:
    """The formula with those parts as plain columns."""
    extractor, changed = _Extractor(data, helpers), {}
    factors = factors_in(*parsed.sides)
    for code in dict.fromkeys(f.expr for f in factors if f.eval_method.value == "python"):
        tree = extractor.visit(tree_of(code))
        if any(name in extractor.derived.codes for name in usage_in(tree).names):
            changed[code] = tree
    if changed:
        parsed = copy.deepcopy(parsed)
        for factor in factors_in(*parsed.sides):
            if factor.expr in changed and factor.eval_method.value == "python":
                name = name_of(tree := changed[factor.expr])
                factor.expr = name or code_of(tree)
                factor.eval_method = "lookup" if name else "python"
    return parsed, extractor.derived


def is_standard(node: ast.AST, helpers: Mapping[str, Any]) -> bool:
    """Whether this call is known to treat each row alike, wherever it stands."""
    function = getattr(node, "func", None)
    if isinstance(function, ast.Attribute) and getattr(function.value, "id", "") in ("np", "contr"):
        known = getattr(np, function.attr, None)
        return known is None or isinstance(known, np.ufunc) or function.attr in ROWWISE_IN_NUMPY
    name = getattr(function, "id", "lag")
    if name in helpers:
        return helpers[name] is R_NAMES.get(name)
    return name in TRANSFORMS and name != "lag"


def reads_other_rows(values: Any, on_reversed: Any) -> bool:
    one, other = pd.Series(np.asarray(values)), pd.Series(np.asarray(on_reversed)[::-1])
    if one.dtype.kind == other.dtype.kind == "f":
        return not np.allclose(one, other, rtol=1e-7, atol=1e-9 * one.abs().max(), equal_nan=True)
    return not one.equals(other)


class _Extractor(ast.NodeTransformer):
    def __init__(self, data: pd.DataFrame, helpers: Mapping[str, Any]) -> None:
        self.data, self.helpers, self.derived = data, helpers, Derived()

    def visit(self, node: Any) -> Any:
        if (
            not isinstance(node, ast.Call | ast.Attribute | ast.Compare)
            or name_of(node) is not None
        ):
            return self.generic_visit(node)
        names = [name for name in usage_in(node).names if name in self.data.columns]
        if isinstance(node, ast.Compare):
            is_special = any(self.data[name].dtype.kind in "mM" for name in names)
        else:
            is_special = bool(names) and not is_standard(node, self.helpers)
        return self._extracted(node, names) if is_special else self.generic_visit(node)

    def _extracted(self, node: ast.expr, names: list[str]) -> ast.expr:
        code, table = code_of(node), self.data[names].reset_index(drop=True)
        complete = table.notna().all(axis=1)
        try:
            values = evaluate_code(node, table, self.helpers)
            on_reversed = evaluate_code(node, table[::-1].reset_index(drop=True), self.helpers)
        except Exception as error:  # The user's code can raise anything.
            if complete.all():
                raise InputError(f"Cannot evaluate {code} in the formula: {error}") from error
            # A function that cannot take missing values gets the complete rows, later.
            return node
        if np.shape(values) != (len(table),):
            return node
        values = values.sort_index() if isinstance(values, pd.Series) else pd.Series(values)
        on_reversed = (
            on_reversed.sort_index() if isinstance(on_reversed, pd.Series) else on_reversed
        )
        name, is_lag = str(code), reads_other_rows(values, on_reversed)
        self.derived.columns[name] = values.reset_index(drop=True)
        self.derived.stands_for[name] = (name,) if is_lag else tuple(names)
        self.derived.codes[name] = code
        return ast.Name(Value("name", name).sealed, ast.Load())
