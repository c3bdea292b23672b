"""`derive` and `subset`: new columns on the whole table, and then the rows that take part.

As in Stata and in pandas' `query`, & and | bind less tightly than comparisons, and ^ is a power.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, listing
from misspec.formula_code import Code
from misspec.intake.columns import is_numeric, retyped, with_columns
from misspec.intake.formula.expressions import evaluate_code, tree_of, usage_in
from misspec.intake.formula.lags import lag_function, refuse_row_order
from misspec.intake.formula.names import resolve_names
from misspec.intake.formula.outline import refuse_long
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, checked_column
from misspec.numerics.arrays import Flags

SPELLINGS = {r"&+": " and ", r"\|+": " or ", r"!(?!=)|~(?!=)": " not ", r"\^": "**"}
SIGNS = {
    **{"Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le},
    **{"Gt": operator.gt, "GtE": operator.ge},
}
COMPARE, TRUTH = "_compared", "_truth"


def prepared(request: Request) -> Request:
    """With the derived columns in its table, and the subset's rows in its roles."""
    roles = request.roles
    if roles.is_prepared or (roles.derive is None and roles.subset is None):
        return request
    data, roles = as_frame(request.data), roles.for_data(request.data)
    data = with_derived(data, roles, request.context)
    kept = None if roles.subset is None else rows_in_subset(data, roles, request.context)
    if kept is not None and not kept.any():
        raise InputError("`subset`: no row meets it.")
    return replace(request, data=data, roles=replace(roles, kept=kept, is_prepared=True))


def with_derived(data: pd.DataFrame, roles: Roles, context: Mapping[str, Any]) -> pd.DataFrame:
    """Each may use those before it. A condition becomes 1 or 0."""
    for name, code in roles.derived_codes().items():
        with _naming(f"`derive` {name!r}"):
            values = _evaluated(code, data, roles, context)
        is_condition = pd.api.types.infer_dtype(values) == "boolean"
        data = with_columns(data, {name: (values.astype(float) if is_condition else values).array})
    return data


def rows_in_subset(data: pd.DataFrame, roles: Roles, context: Mapping[str, Any]) -> Flags:
    """A row for which a missing value leaves the condition open is not in it."""
    with _naming("`subset`"):
        if isinstance(roles.subset, str):
            values = _evaluated(roles.subset, data, roles, context)
        else:
            values = checked_column(data, roles.subset, "subset")
        if len(others := values[values.notna() & ~values.isin([0, 1, False, True])]):
            raise InputError(
                f"it must be true or false for each row, but gives {listing(others.unique(), 3)}."
            )
    return (values.astype(float) == 1).to_numpy()


def columns_read(roles: Roles) -> Iterator[tuple[str, bool]]:
    """Each name in their code, and whether that code compares with text."""
    codes = {f"`derive` {name!r}": code for name, code in roles.derived_codes().items()}
    codes |= {"`subset`": roles.subset} if isinstance(roles.subset, str) else {}
    for key, code in codes.items():
        with _naming(key):
            yield from ((name, _has_text(code)) for name in usage_in(_tree(code)).names)


def with_placeholders(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """With an empty column for each that is still to be derived."""
    new = [name for name in roles.derived_codes() if name not in frame]
    return with_columns(frame, dict.fromkeys(new, np.full(len(frame), np.nan))) if new else frame


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The user's code can raise anything.
        raise InputError(f"{key}: {error}") from error


def _has_text(code: str) -> bool:
    return any(value.kind == "text" for value in Code.read(code).values)


def _tree(code: str) -> ast.expr:
    refuse_long(code)
    sealed = " ".join(Code.read(code).sealed.split())
    for pattern, python in SPELLINGS.items():
        sealed = re.sub(pattern, python, sealed)
    try:
        return tree_of(Code.unsealed(sealed))
    except InputError:
        advice = " To compare, write ==." if re.search(r"(?<![<>=!])=(?!=)", sealed) else ""
        raise InputError(f"cannot parse {code!r}.{advice}") from None


def _evaluated(
    code: str, data: pd.DataFrame, roles: Roles, context: Mapping[str, Any]
) -> pd.Series:
    """A comparison with a missing value is taken both ways. If they differ, it gives NaN."""
    use = usage_in(tree := _tree(code))
    known = [name for name in use.names if name in data or name in data.index.names]
    columns = {name: checked_column(data, name, name) for name in known}
    if not _has_text(code):
        columns = {name: retyped(name, values)[0] for name, values in columns.items()}
    table = pd.DataFrame(columns, range(len(data)))
    helpers = resolve_names([use], data.assign(**dict.fromkeys({*known} - {*data}, 0)), context)[0]
    if "lag" in use.functions and "lag" not in helpers:
        if roles.time is None:
            raise InputError("lag() needs `time`.")
        helpers["lag"] = lag_function(data, roles)
    if re.search(r"\.(shift|diff|pct_change|rolling)\(", Code.read(code).sealed):
        refuse_row_order([code], data, roles)
    tree = ast.fix_missing_locations(_ByRow().visit(tree))
    ways = []
    for unknown in (False, True):
        compared = _comparison(unknown)
        own = {COMPARE: compared, TRUTH: partial(compared, "NotEq", right=0)}
        values = evaluate_code(tree, table, helpers | own)
        if np.ndim(values) > 1:
            raise InputError("it must give one value for each row.")
        ways.append(
            values.sort_index() if isinstance(values, pd.Series) else pd.Series(values, table.index)
        )
    return ways[0].where((ways[0] == ways[1]).fillna(False).astype(bool))


class _ByRow(ast.NodeTransformer):
    """Python's and, or, not, in and chained comparisons, for whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        truths = [_called(TRUTH, self.visit(one)) for one in node.values]
        return _chained(truths, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr())

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), _called(TRUTH, self.visit(node.operand)))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = pairwise(map(self.visit, [node.left, *node.comparators]))
        signs = (ast.Constant(type(sign).__name__) for sign in node.ops)
        return _chained(
            [_called(COMPARE, s, *pair) for s, pair in zip(signs, sides, strict=True)], ast.BitAnd()
        )


def _called(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _chained(parts: list[ast.expr], sign: ast.operator) -> ast.expr:
    return ast.BinOp(_chained(parts[:-1], sign), sign, parts[-1]) if parts[1:] else parts[0]


def _comparison(unknown: bool) -> Callable[..., Any]:
    def compared(sign: str, left: Any, right: Any) -> Any:
        if sign in ("Is", "IsNot"):
            raise InputError("to find missing values, write x.isna() or x.notna().")
        is_among = sign in ("In", "NotIn")
        others = list(right) if is_among and not isinstance(right, str) else [right]
        if {"number", "text"} <= set(map(_kind, (left, *others))):
            raise InputError("it compares text with a number.")
        if is_among:
            result = pd.Series(left).isin(others) == (sign == "In")
        else:
            result = SIGNS[sign](left, right)
        is_open = pd.isna(left) | (not is_among and pd.isna(right))
        return (
            pd.Series(result).where(~is_open, unknown).astype(bool) if np.any(is_open) else result
        )

    return compared


def _kind(side: Any) -> str:
    values = pd.Series(side).dropna()
    values = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    if not len(values):
        return ""
    is_text = pd.api.types.infer_dtype(values) == "string"
    return "text" if is_text else "number" if is_numeric(pd.Series(values)) else ""
