"""lme4's random effects in a formula: (1 + x | g), (x || g), (1 | a/b) and (1 | a:b)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.formula_code import Code, filled
from misspec.intake.formula.expressions import name_of, tree_of
from misspec.intake.formula.outline import split_code
from misspec.intake.formula.terms import RandomPart, parse_formula
from misspec.models.design import Design
from misspec.models.random_terms import RandomTerm
from misspec.numerics.arrays import combinations_of, recode


def random_parts(inside: Code, columns: Any) -> Iterator[RandomPart]:
    """`inside` is what stands in one pair of brackets."""
    effects, *second_bar, groups = split_code(inside, "|")
    side = parse_formula(filled("y ~ {}", effects), columns).regressors if effects else ()
    levels = [[_column(one) for one in split_code(level, ":")] for level in split_code(groups, "/")]
    if not len(side) or second_bar not in ([], [""]) or not all(map(all, levels)):
        raise InputError(
            f"Cannot use the random effect ({inside}). Write (1 | g), (1 + x | g), (x || g), "
            "(1 | a/b) or (1 | a:b), where a, b and g are columns."
        )
    for depth in range(1, len(levels) + 1):
        names = tuple(name for level in levels[:depth] for name in level)
        yield RandomPart(side, names, is_correlated=not second_bar)


def _column(code: Code) -> str:
    """A grouping is a factor anyway, so C(g) is g."""
    tree: Any = tree_of(code) if code else None
    is_wrapped = getattr(getattr(tree, "func", None), "id", "") == "C" and len(tree.args) == 1
    return name_of(tree.args[0] if is_wrapped else tree) or ""


def random_terms(
    parts: tuple[RandomPart, ...], frame: pd.DataFrame, design_of: Callable[[Any], Design]
) -> Iterator[RandomTerm]:
    for part in parts:
        codes = recode(combinations_of([pd.factorize(frame[name])[0] for name in part.groups]))
        design = design_of(part.effects)
        columns = np.arange(len(design.names))
        for own in [columns] if part.is_correlated else columns[:, None]:
            names = tuple(design.names[j] for j in own)
            yield RandomTerm(":".join(part.groups), codes, design.raw[:, own], names)
