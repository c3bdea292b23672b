"""The Python inside a formula: its syntax tree, the names in it, and its value on a table."""

import ast
import builtins
import copy
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from misspec.errors import InputError
from misspec.formula_code import MODULES, SEALED, Code, Value

FUNCTIONS = {**TRANSFORMS, "pd": pd}


@dataclass(frozen=True)
class Usage:
    """The names in one factor of a term. `categorical` are given directly to C() or i()."""

    names: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    is_lookup: bool = False
    functions: tuple[str, ...] = ()


def tree_of(code: Code) -> ast.expr:
    """Each value is a sealed identifier in it."""
    try:
        return ast.parse(code.sealed.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(f"Cannot parse the formula's term {code!r}.") from None


def code_of(tree: ast.expr) -> Code:
    """Backticks become Q(), which patsy reads too."""
    parts: list[str | Value] = []
    for part in Code.unsealed(ast.unparse(tree)).parts:
        is_ticked = isinstance(part, Value) and part.kind == "ticked"
        parts += ("Q(", Value("text", part[1]), ")") if is_ticked else (part,)
    return Code(*parts)


def _value_in(node: ast.AST) -> Value | None:
    if not isinstance(node, ast.Name):
        return None
    return Value.unsealed(node.id) or Value("name", node.id)


def name_of(node: ast.AST) -> str | None:
    """The column that this node is, as a name or as Q('name')."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        inside = _value_in(node.args[0])
        return inside.value if inside and inside.kind == "text" else None
    found = _value_in(node)
    return found.value if found and found.kind != "text" else None


def _callables(tree: ast.expr) -> set[int]:
    """The nodes that name a function or a module, and so no column."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            found.add(id(node.func))
        elif isinstance(node, ast.Attribute):
            name = getattr(node.value, "id", "")
            if name in MODULES and hasattr(FUNCTIONS[name], node.attr):
                found.add(id(node.value))
    return found


def usage_in(tree: ast.expr) -> Usage:
    if isinstance(tree, ast.Name) and (name := name_of(tree)) is not None:
        return Usage((name,), is_lookup=True)
    nodes, callables = list(ast.walk(tree)), _callables(tree)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    names = [name_of(node) for node in nodes if id(node) not in callables]
    wrappers = [call for call in calls if getattr(call.func, "id", "") in ("C", "i") and call.args]
    categorical = [name_of(call.args[0]) for call in wrappers]
    return Usage(
        tuple(name for name in dict.fromkeys(names) if name is not None),
        tuple(name for name in categorical if name is not None),
        name_of(tree) is not None,
        tuple(call.func.id for call in calls if isinstance(call.func, ast.Name)),
    )


def sealed_source(tree: ast.expr) -> str:
    """With the bare names sealed too, so that no column can hide a function."""
    tree = copy.deepcopy(tree)
    callables = _callables(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            node.arg = Value("name", node.arg).sealed
        elif isinstance(node, ast.Name) and id(node) not in callables:
            node.id = node.id if SEALED.fullmatch(node.id) else Value("name", node.id).sealed
    return ast.unparse(tree)


def scope_of(source: str, table: pd.DataFrame, helpers: Mapping[str, Any]) -> dict[str, Any]:
    """What each name in sealed source stands for."""
    scope = {**FUNCTIONS, "Q": table.__getitem__, **helpers}
    outside = ChainMap(scope, vars(builtins))
    for found in Code.unsealed(source).values:
        if found.kind == "text":
            scope[found.sealed] = found.value
        elif found.value in table.columns:
            scope[found.sealed] = table[found.value]
        elif found.value in outside:
            scope[found.sealed] = outside[found.value]
    return scope


def evaluate_code(tree: ast.expr, table: pd.DataFrame, helpers: Mapping[str, Any]) -> Any:
    source = sealed_source(tree)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return eval(compile(source, "<formula>", "eval"), scope_of(source, table, helpers))
        except NameError as error:
            raise NameError(str(Code.unsealed(str(error)))) from None
