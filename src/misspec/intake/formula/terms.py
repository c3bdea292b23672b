"""Which columns a formula's terms read. Nothing here evaluates them."""

import ast
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from misspec.errors import InputError

# Formulaic would take a column named 1 for the intercept, and drop it.
COLUMN_ONE = "Q('1')"


@dataclass(frozen=True)
class Usage:
    """The names in one factor of a term. `categorical` are those given directly to `C()`."""

    names: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    is_lookup: bool = False


@dataclass(frozen=True)
class ParsedFormula:
    outcome: Any
    regressors: Any
    instruments: Any | None

    @property
    def sides(self) -> list[Any]:
        return [s for s in (self.outcome, self.regressors, self.instruments) if s is not None]


def parse_formula(text: str, columns: Iterable[str], busy: Container[str] = ()) -> ParsedFormula:
    """`.` stands for the columns that are not `busy`."""
    columns = list(columns)
    names = [COLUMN_ONE if name == "1" else name for name in columns if name not in busy]
    try:
        formula: Any = Formula(
            _quote_names(text, columns), _context={"__formulaic_variables_available__": names}
        )
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot parse the formula {text!r}: {reason} "
            "Put a name with spaces or symbols in `backticks`."
        ) from None
    if not hasattr(formula, "lhs") or isinstance(formula.lhs, tuple) or not len(formula.lhs):
        raise InputError(f"The formula {text!r} needs one outcome, as in 'y ~ x1 + x2'.")
    parts = formula.rhs if isinstance(formula.rhs, tuple) else (formula.rhs,)
    if len(parts) > 2:
        raise InputError("A formula takes at most one |, as in 'y ~ regressors | instruments'.")
    for factor in (factor for part in parts for term in part for factor in term.factors):
        if factor.expr == COLUMN_ONE:
            factor.eval_method = "python"
    return ParsedFormula(formula.lhs, parts[0], parts[1] if len(parts) == 2 else None)


def _quote_names(text: str, names: list[str]) -> str:
    """R's dotted names, such as Sepal.Length, would read as attributes inside a function."""

    def quoted(match: re.Match[str]) -> str:
        word = match[0]
        if word == "`1`":
            return COLUMN_ONE
        return f"`{word}`" if word[0] not in "`'\"" and word in names else word

    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[^\W\d]\w*(?:\.\w+)+", quoted, text)


def usages(term: Any) -> list[Usage]:
    """For a term of formulaic or of patsy."""
    found = []
    for factor in term.factors:
        method = factor.eval_method.value if hasattr(factor, "eval_method") else "python"
        if method == "lookup":
            found.append(Usage((factor.expr,), is_lookup=True))
        elif method == "python":
            found.append(_usage_in_code(getattr(factor, "expr", None) or factor.code))
    return found


def names_in(terms: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(n for term in terms for use in usages(term) for n in use.names))


def categorical_in(terms: Iterable[Any]) -> set[str]:
    return {name for term in terms for use in usages(term) for name in use.categorical}


def _usage_in_code(code: str) -> Usage:
    quoted = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", code)
    try:
        tree = ast.parse(quoted.strip(), mode="eval")
    except SyntaxError:
        raise InputError(f"Cannot parse the formula's term {code!r}.") from None
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [name for node in nodes if id(node) not in functions and (name := _name_of(node))]
    categorical = [
        name
        for call in calls
        if getattr(call.func, "id", "") == "C" and call.args and (name := _name_of(call.args[0]))
    ]
    return Usage(tuple(dict.fromkeys(names)), tuple(categorical), _name_of(tree.body) is not None)


def _name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None
