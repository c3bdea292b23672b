"""Evaluating a formula's sides on complete rows."""

import math
import re
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, listing
from misspec.formula_code import Code, filled, joined, quoted
from misspec.intake.classes import named_event
from misspec.intake.columns import is_numeric
from misspec.intake.formula.engine import Built, build_matrix
from misspec.intake.formula.terms import categorical_in, usages
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.memory import FEWER_ROWS, check_memory
from misspec.tables.words import truth_of

MAX_COLUMNS, MAX_PENALISED_COLUMNS = 1000, 50_000


def evaluate(
    side: Any,
    frame: pd.DataFrame,
    row: Ints,
    context: Mapping[str, Any],
    is_penalised: bool = False,
    spec: Any = None,
    weight: float = 1,
) -> tuple[Floats, list[str]]:
    """The matrix of one side of a formula, and its columns' names. A `spec` of formulaic's holds
    transforms that were fitted on other rows. `weight` is the model's for `check_memory`."""
    if spec is None:
        _refuse_huge(side, frame, MAX_PENALISED_COLUMNS if is_penalised else MAX_COLUMNS, weight)
    if (plain := _plain_matrix(side, frame)) is not None:
        return plain
    built = _finite(build_matrix(side if spec is None else spec, frame, context), row)
    return built.matrix, built.names


def _finite(built: Built, row: Ints) -> Built:
    names, matrix = built.names, built.matrix
    if not np.isfinite(matrix).all():
        bad_rows, bad_columns = np.nonzero(~np.isfinite(matrix))
        raise InputError(
            f"The term {names[bad_columns[0]]!r} is infinite or undefined in data row "
            f"{row[bad_rows[0]] + 1} ({len(set(bad_rows))} in all). "
            "Drop those rows, or change the term."
        )
    return built


def evaluate_outcome(
    side: Any, frame: pd.DataFrame, row: Ints, context: Mapping[str, Any], predicted: list[str]
) -> tuple[Floats, list[str], list[tuple[str, str]]]:
    """As `evaluate`, with each two-valued text outcome coded 0/1. The third item has the labels of
    those that are not yes and no. A column of `predicted` values may name the one that is 1."""
    found = [use for term in side for use in usages(term)]
    if len(side) > 1:
        parts = [evaluate_outcome(type(side)([term]), frame, row, context, []) for term in side]
        matrices, names, pairs = zip(*parts, strict=True)
        return np.hstack(matrices), [*chain(*names)], [*chain(*pairs)]
    name = next(iter(found[0].categorical or found[0].names), None) if len(found) == 1 else None
    is_factor = name in frame and (
        found[0].categorical or (found[0].is_lookup and not is_numeric(frame[name]))
    )
    if not is_factor:
        return *evaluate(side, frame, row, context), []
    values = frame[name].astype("category")
    levels = [str(level) for level in values.cat.categories]
    truths = [truth_of(level) for level in levels]
    codes = values.cat.codes.to_numpy()
    event = named_event(levels, predicted) if len(levels) == 2 else None
    if None not in truths and (event is None or truth_of(event)):
        return np.array(truths, dtype=float)[codes, None], [str(name)], []
    if len(levels) != 2:
        raise InputError(
            f"The outcome {name!r} holds text with {len(levels)} values ({listing(levels, 4)}). "
            "For all its categories, use family 'multinomial' or 'ordered_logit'. "
            f"Otherwise it must be numeric or have two values; "
            f"to pick one, write {filled('I({} == {})', quoted(name), levels[0])}."
        )
    one = levels.index(event or levels[1])
    return 1.0 * (codes == one)[:, None], [str(name)], [(levels[1 - one], levels[one])]


def evaluate_categories(
    side: Any, frame: pd.DataFrame, row: Ints, context: Mapping[str, Any], is_ranked: bool
) -> tuple[Floats, list[str]]:
    """The outcome as codes from 0, in one column, and the categories' names."""
    uses = [use for term in side for use in usages(term)]
    if len(uses) != 1:
        raise InputError("This family needs one outcome to the left of the ~.")
    name = next(iter(uses[0].categorical or uses[0].names), "")
    is_text = (
        name in frame and (uses[0].is_lookup or uses[0].categorical) and not is_numeric(frame[name])
    )
    (factor,) = (f for term in side for f in term.factors if f.eval_method.value != "literal")
    has_levels = isinstance(factor.expr, Code) and "levels=" in factor.expr.sealed
    if is_ranked and is_text and not frame[name].cat.ordered and not has_levels:
        listed = joined(", ", (filled("{}", level) for level in frame[name].cat.categories))
        raise InputError(
            f"The categories of {name!r} have no order. Give it, lowest first, as in "
            f"C({quoted(name)}, levels=[{listed}]) ~ ..., or use family 'multinomial'."
        )
    _refuse_huge(side, frame, MAX_COLUMNS)
    built = _finite(build_matrix(side, frame, context), row)
    matrix = built.matrix
    if matrix.shape[1] == 1:
        values, codes = np.unique(matrix[:, 0], return_inverse=True)
        return 1.0 * codes[:, None], [f"{value:g}" for value in values]
    used = matrix.any(axis=0)
    levels = [built.levels[j] for j in np.flatnonzero(used)]
    return 1.0 * matrix[:, used].argmax(axis=1)[:, None], levels


def _plain_matrix(side: Any, frame: pd.DataFrame) -> tuple[Floats, list[str]] | None:
    """Numeric columns taken as they are: the common case, without formulaic's copies."""
    sources: list[tuple[str, Any]] = []
    for term in side:
        factor, *others = term.factors
        if others:
            return None
        if factor.eval_method.value == "literal" and factor.expr == "1":
            sources.append(("Intercept", 1.0))
        elif factor.eval_method.value == "lookup" and is_numeric(frame[factor.expr]):
            sources.append((factor.expr, frame[factor.expr].to_numpy(dtype=float)))
        else:
            return None
    matrix = np.empty((len(frame), len(sources)), order="F")
    for j, (_, values) in enumerate(sources):
        matrix[:, j] = values
    return matrix, [name for name, _ in sources]


def _spline_width(expr: str) -> int:
    code = expr.sealed if isinstance(expr, Code) else ""
    size = re.match(r"(?:bs|cr|cc|cs|poly)\([^,]+, *(?:df=|degree=)?(\d+)", code)
    return int(size[1]) if size else 1


def width_of(side: Any, frame: pd.DataFrame) -> tuple[int, dict[str, int]]:
    """About how many columns it will have, before any is built; and each factor's levels."""
    forced = categorical_in(side)
    looked_up = {use.names[0] for term in side for use in usages(term) if use.is_lookup}
    factors = forced | {name for name in looked_up if name in frame and not is_numeric(frame[name])}
    levels = {name: frame[name].nunique() for name in frame if name in factors}
    width = sum(
        math.prod(max(levels.get(n, 2) - 1, 1) for use in usages(term) for n in use.names)
        * math.prod(_spline_width(factor.expr) for factor in term.factors)
        for term in side
    )
    return width, levels


def _refuse_huge(side: Any, frame: pd.DataFrame, most: int, weight: float = 1) -> None:
    (width, levels), advice = width_of(side, frame), ""
    if (most_levels := max(levels.values(), default=0)) > max(width / 4, 20):
        name = max(levels, key=lambda name: levels[name])
        advice = (
            f"The factor {name!r} has {most_levels:,} levels: leave it out of the formula and "
            f"pass absorb={name!r}, or merge rare levels."
        )
    # Plain columns are counted exactly, and `check_size` sets them against the rows.
    is_rough = most == MAX_COLUMNS and width > len(side)
    if width > (limit := min(most, len(frame)) if is_rough else most):
        raise InputError(
            f"The model would have about {width:,} parameters for {len(frame):,} rows, and the "
            f"limit is {limit:,}. " + (advice or "Drop terms, or select with estimator='lasso'.")
        )
    check_memory(len(frame), width, weight, advice or FEWER_ROWS)
