"""A formula's terms, and which columns they read. Nothing here evaluates them."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula

from misspec.errors import InputError
from misspec.formula_code import Code, Value, filled, is_plain, joined, quoted
from misspec.intake.formula.expressions import Usage, tree_of, usage_in
from misspec.intake.formula.outline import outline, refuse_huge


@dataclass(frozen=True)
class RandomPart:
    """Each combination of the `groups` columns has these `effects`, which are a side too."""

    effects: Any
    groups: tuple[str, ...]
    is_correlated: bool


@dataclass(frozen=True)
class ParsedFormula:
    """The sides are formulaic's. A factor's `expr` is a column's name, or else its `Code`."""

    outcome: Any
    regressors: Any
    instruments: Any | None
    # Each is the code inside one offset(), or one argument of strata().
    offsets: tuple[Code, ...] = ()
    strata: tuple[Code, ...] = ()
    random: tuple[RandomPart, ...] = ()

    @property
    def groupings(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.random for name in part.groups))

    @property
    def sides(self) -> list[Any]:
        own = (self.outcome, self.regressors, self.instruments, *(p.effects for p in self.random))
        return [side for side in own if side is not None]


def parse_formula(code: Code, columns: Iterable[str], busy: Iterable[str] = ()) -> ParsedFormula:
    return _parse(code.sealed, tuple(columns), frozenset(busy))


@lru_cache(maxsize=32)
def _parse(sealed: str, columns: tuple[str, ...], busy: frozenset[str]) -> ParsedFormula:
    """`.` stands for the columns that are not `busy`."""
    refuse_huge(sealed, len(columns))
    text, names = Code.unsealed(sealed), [_term_name(name) for name in columns if name not in busy]
    try:
        formula: Any = Formula(
            _with_term_names(sealed), _context={"__formulaic_variables_available__": names}
        )
    except Exception as error:  # Besides its own errors, the parser lets many others through.
        reason = Code.unsealed(str(error).partition("\n")[0])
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
    for factor in factors_in(outcome, *parts):
        _unseal(factor)
    return ParsedFormula(outcome, parts[0], parts[1] if len(parts) == 2 else None)


def _term_name(name: str) -> str:
    return name if is_plain(name) else Value("ticked", name).sealed


def _with_term_names(sealed: str) -> str:
    """A column that is a term has one spelling, so that `. - x` finds it however it is written."""
    shape = outline(sealed)

    def spelled(match: re.Match[str]) -> str:
        if shape[match.start() : match.end() + 1] != sealed[match.start() : match.end() + 1]:
            return match[0]
        found = Value.unsealed(match[0]) or Value("name", match[0])
        if found.kind == "text":
            raise ValueError(f"{match[0]} is a string, and no column.")
        return _term_name(found.value)

    return re.sub(r"(?<![\w.%])[^\W\d]\w*(?![\w.(\[])", spelled, sealed)


def _unseal(factor: Any) -> None:
    if factor.eval_method.value != "lookup":
        factor.expr = Code.unsealed(factor.expr)
    elif found := Value.unsealed(factor.expr):
        factor.expr = found.value


def factors_in(*sides: Any) -> list[Any]:
    """Each object once, though terms may share it."""
    found = {id(factor): factor for side in sides for term in side for factor in term.factors}
    return list(found.values())


def code_of_term(term: Any) -> Code:
    """A term of formulaic's, as a formula would spell it."""

    def spelled(factor: Any) -> Code:
        if factor.eval_method.value == "lookup":
            return quoted(factor.expr)
        code = Code.read(factor.expr)
        is_term = isinstance(tree_of(code), ast.Call | ast.Constant | ast.Subscript)
        return code if is_term else filled("I({})", code)

    return joined(":", map(spelled, term.factors))


def trees_of(term: Any) -> list[ast.expr]:
    """The syntax tree of each factor in a term of formulaic or of patsy, but for constants."""
    trees: list[ast.expr] = []
    for factor in term.factors:
        method = factor.eval_method.value if hasattr(factor, "eval_method") else "python"
        if method == "lookup":
            trees.append(ast.Name(Value("name", factor.expr).sealed))
        elif method == "python":
            trees.append(tree_of(Code.read(getattr(factor, "expr", None) or factor.code)))
    return trees


def usages(term: Any) -> list[Usage]:
    return [usage_in(tree) for tree in trees_of(term)]


def names_in(terms: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(n for term in terms for use in usages(term) for n in use.names))


def categorical_in(terms: Iterable[Any]) -> set[str]:
    return {name for term in terms for use in usages(term) for name in use.categorical}
