"""Parts of a formula that must be computed on the whole table, before any row is dropped.

A lag reads other rows, a date's month needs the date as it was, and pd.cut can make missing values.
"""

import ast
import copy
import re
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from misspec.errors import InputError
from misspec.intake.formula.spelling import R_NAMES
from misspec.intake.formula.terms import ParsedFormula, name_of, names_in, tree_of, usage_in

# These NumPy functions work row by row, but are no ufuncs.
ROWWISE_IN_NUMPY = ("clip", "round")


@dataclass
class Derived:
    """New columns, each named by its code."""

    columns: dict[str, pd.Series] = field(default_factory=dict)
    # A test conditions on the columns that each reads or, if it reads other rows, on itself. The
    # outcome's lag is a covariate, though the outcome is not.
    stands_for: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Inside other code each goes by a plain alias, since formulaic cannot quote every name.
    aliases: dict[str, str] = field(default_factory=dict)

    def real(self, names: Iterable[str]) -> list[str]:
        return [self.aliases.get(name, name) for name in names]

    def spelled_out(self, text: str) -> str:
        return re.sub(r"_part\d+_", lambda match: self.aliases.get(match[0], match[0]), text)

    def underlying(self, names: list[str]) -> list[str]:
        return list(dict.fromkeys(n for name in names for n in self.stands_for.get(name, (name,))))


def derive(
    parsed: ParsedFormula, data: pd.DataFrame, helpers: Mapping[str, Any]
) -> tuple[ParsedFormula, Derived]:
    """The formula with those parts as plain columns."""
    extractor = _Extractor(data, helpers, any("I" in names_in(side) for side in parsed.sides))
    factors = [f for side in parsed.sides for term in side for f in term.factors]
    changed = {}
    for code in dict.fromkeys(f.expr for f in factors if f.eval_method.value == "python"):
        tree = extractor.visit(tree_of(code))
        if any(name in extractor.derived.aliases for name in usage_in(tree).names):
            changed[code] = tree
    if changed:
        parsed = copy.deepcopy(parsed)
        for factor in (f for side in parsed.sides for term in side for f in term.factors):
            if factor.expr in changed and factor.eval_method.value == "python":
                tree = changed[factor.expr]
                factor.expr = ast.unparse(tree)
                factor.eval_method = "lookup" if name_of(tree) else "python"
    return parsed, extractor.derived


def evaluate_code(tree: ast.expr, data: pd.DataFrame, helpers: Mapping[str, Any]) -> Any:
    used = {name: data[name] for name in usage_in(tree).names if name in data.columns}
    # A column named I would hide the function, which only brackets.
    code = re.sub(r"(?<![\w.'\"])I\(", "(", ast.unparse(tree)) if "I" in used else ast.unparse(tree)
    names = ChainMap({"Q": data.__getitem__}, used, dict(helpers), TRANSFORMS)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return eval(compile(code, "<formula>", "eval"), dict(names))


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
    def __init__(
        self, data: pd.DataFrame, helpers: Mapping[str, Any], hides_identity: bool
    ) -> None:
        self.data, self.helpers, self.derived = data, helpers, Derived()
        self.hides_identity = hides_identity

    def visit(self, node: Any) -> Any:
        if not isinstance(node, ast.Call | ast.Attribute | ast.Compare) or name_of(node):
            return self.generic_visit(node)
        names = [name for name in usage_in(node).names if name in self.data.columns]
        if isinstance(node, ast.Compare):
            is_special = any(self.data[name].dtype.kind in "mM" for name in names)
        else:
            is_hidden = self.hides_identity and "I" in usage_in(node).functions
            is_special = bool(names) and (is_hidden or not is_standard(node, self.helpers))
        return self._extracted(node, names) if is_special else self.generic_visit(node)

    def _extracted(self, node: ast.expr, names: list[str]) -> ast.expr:
        code, table = ast.unparse(node), self.data[names].reset_index(drop=True)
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
        is_lag = reads_other_rows(values, on_reversed)
        self.derived.columns[code] = values.reset_index(drop=True)
        self.derived.stands_for[code] = (code,) if is_lag else tuple(names)
        alias = f"_part{list(self.derived.columns).index(code)}_"
        self.derived.aliases[alias] = code
        return ast.Name(alias)
