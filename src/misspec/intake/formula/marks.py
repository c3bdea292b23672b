"""Terms that do not enter the model's index: `precision(x)`, `nominal(x)` and `after(x, time)`."""

import ast
from typing import Any

from misspec.errors import InputError
from misspec.formula_code import Code
from misspec.intake.formula.expressions import tree_of
from misspec.models.design import Marks
from misspec.models.table import FAMILIES

FAMILY_OF_MARK = {family.mark: name for name, family in FAMILIES.items() if family.mark}


def marks_in(side: Any, names: list[str], family: str) -> Marks:
    """`names` are those of the side's columns."""
    marks: Marks = {}
    for term in side:
        for factor in (f for f in term.factors if f.eval_method.value == "python"):
            code, call = str(factor.expr), tree_of(Code.read(factor.expr))
            if (word := getattr(getattr(call, "func", None), "id", "")) not in FAMILY_OF_MARK:
                continue
            if word != FAMILIES[family].mark:
                raise InputError(f"{word}() belongs to family {FAMILY_OF_MARK[word]!r}.")
            if len(term.factors) > 1:
                raise InputError(f"{code} cannot be part of a product. Put the product inside it.")
            own = (j for j, name in enumerate(names) if name == code or name.startswith(f"{code}["))
            marks |= dict.fromkeys(own, _time_in(call) if word == "after" else 0.0)
    return marks


def _time_in(call: Any) -> float:
    try:
        return float(ast.literal_eval(call.args[1]))
    except (IndexError, ValueError, TypeError):
        raise InputError("after() takes a term and a number, as in after(age, 365).") from None
