"""Which columns a formula's terms read. Nothing here evaluates them."""

import ast
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula

from misspec.errors import InputError
from misspec.intake.formula.outline import refuse_huge

# Formulaic would take a column named 1 for the intercept, and drop it.
COLUMN_ONE = "Q('1')"


@dataclass(frozen=True)
class Usage:
    """The names in one factor of a term. `categorical` are given directly to C() or i()."""

    names: tuple[str, ...]
    categorical: tuple[str, ...] = ()
    is_lookup: bool = False
    functions: tuple[str, ...] = ()


@dataclass(frozen=True)
class ParsedFormula:
    outcome: Any
    regressors: Any
    instruments: Any | None
    # Each is the code inside one offset().
    offsets: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()

    @property
    def sides(self) -> list[Any]:
        return [s for s in (self.outcome, self.regressors, self.instruments) if s is not None]


def parse_formula(text: str, columns: Iterable[str], busy: Iterable[str] = ()) -> ParsedFormula:
    return _parse(text, tuple(columns), frozenset(busy))


@lru_cache(maxsize=32)
def _parse(text: str, columns: tuple[str, ...], busy: frozenset[str]) -> ParsedFormula:
    """`.` stands for the columns that are not `busy`."""
    refuse_huge(text, len(columns))
    names = [COLUMN_ONE if name == "1" else name for name in columns if name not in busy]
    try:
        formula: Any = Formula(
            _quote_names(text, columns), _context={"__formulaic_variables_available__": names}
        )
    except Exception as error:  # Besides its own errors, the parser lets many others through.
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot parse the formula {text!r}: {reason} "
            "Put arithmetic and comparisons inside I(), and a name with spaces or symbols "
            "in `backticks`."
        ) from None
    outcome = getattr(formula, "lhs", ())
    if isinstance(outcome, tuple) or not len(outcome) or not hasattr(formula, "rhs"):
        raise InputError(f"The formula {text!r} needs one outcome, as in 'y ~ x1 + x2'.")
    parts = formula.rhs if isinstance(formula.rhs, tuple) else (formula.rhs,)
    if len(parts) > 2:
        raise InputError(
            "A formula takes at most one |, as in 'y ~ regressors | instruments'. "
            "Give fixed effects as `absorb`."
        )
    for factor in (factor for part in parts for term in part for factor in term.factors):
        if factor.expr == COLUMN_ONE:
            factor.eval_method = "python"
    return ParsedFormula(formula.lhs, parts[0], parts[1] if len(parts) == 2 else None)


def _quote_names(text: str, names: Container[str]) -> str:
    """R's dotted names, such as Sepal.Length, would read as attributes inside a function."""

    def quoted(match: re.Match[str]) -> str:
        word = match[0]
        if word == "`1`":
            return COLUMN_ONE
        return f"`{word}`" if word[0] not in "`'\"" and word in names else word

    return re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[^\W\d]\w*(?:\.\w+)+", quoted, text)


def usages(term: Any) -> list[Usage]:
    """The usage of each factor in a term of formulaic or of patsy."""
    found = []
    for factor in term.factors:
        method = factor.eval_method.value if hasattr(factor, "eval_method") else "python"
        if method == "lookup":
            found.append(Usage((factor.expr,), is_lookup=True))
        elif method == "python":
            found.append(usage_in(tree_of(getattr(factor, "expr", None) or factor.code)))
    return found


def names_in(terms: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(n for term in terms for use in usages(term) for n in use.names))


def categorical_in(terms: Iterable[Any]) -> set[str]:
    return {name for term in terms for use in usages(term) for name in use.categorical}


def tree_of(code: str) -> ast.expr:
    """A factor's Python code, with each name in backticks as a call of Q()."""
    quoted = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", code)
    try:
        return ast.parse(quoted.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(f"Cannot parse the formula's term {code!r}.") from None


def usage_in(tree: ast.expr) -> Usage:
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = [name for node in nodes if id(node) not in functions and (name := name_of(node))]
    wrappers = [call for call in calls if getattr(call.func, "id", "") in ("C", "i") and call.args]
    categorical = [name for call in wrappers if (name := name_of(call.args[0]))]
    called = tuple(call.func.id for call in calls if isinstance(call.func, ast.Name))
    return Usage(tuple(dict.fromkeys(names)), (*categorical,), name_of(tree) is not None, called)


def name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None
