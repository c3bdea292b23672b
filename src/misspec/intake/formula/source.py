"""A model from a formula and a data frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from misspec.errors import InputError, unknown_column
from misspec.intake.formula.matrices import evaluate, evaluate_outcome, is_numeric
from misspec.intake.formula.terms import (
    ParsedFormula,
    categorical_in,
    names_in,
    parse_formula,
    usages,
)
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, select_rows
from misspec.lookup import load
from misspec.models.base import Model
from misspec.models.design import Design
from misspec.models.fitting import check_size
from misspec.models.instrumental import InstrumentalModel
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.tables.words import refuse_stray_words


def parse_for(formula: str, data: pd.DataFrame, roles: Roles) -> ParsedFormula:
    """Here `.` stands for every column without another job."""
    busy = set(roles.named_columns())
    if isinstance(roles.extra, str | list | tuple):
        busy |= {roles.extra} if isinstance(roles.extra, str) else set(roles.extra)
    if "." in formula:
        busy |= set(names_in(parse_formula(formula, data.columns).outcome))
    return parse_formula(formula, data.columns, busy)


def build(request: Request) -> Model:
    formula, options, roles = request.model, request.options, request.roles
    data = as_frame(request.data)
    parsed = parse_for(formula, data, roles)
    used, helpers = _resolve_names(parsed, data, request.context)
    chosen = select_rows(data, used, roles)
    forced = {name for side in parsed.sides for name in categorical_in(side)}
    check_size(len(chosen.row), chosen.n_dropped, 0)
    frame = _typed(chosen.frame, forced, chosen.row)

    outcome, labels, notes = evaluate_outcome(parsed.outcome, frame, chosen.row, helpers)
    design = Design(*evaluate(parsed.regressors, frame, chosen.row, helpers))
    if not design.names:
        raise InputError("The formula has no terms to the right of the ~.")
    exogenous = parsed.regressors if parsed.instruments is None else parsed.instruments
    names = [name for name in names_in(exogenous) if name in frame]
    if shared := {*names, *chosen.extra} & set(names_in(parsed.outcome)[:1]):
        raise InputError(f"The outcome {shared.pop()!r} cannot also be a covariate.")
    sample = chosen.sample(
        {name: frame[name].astype("category") if name in forced else frame[name] for name in names}
    )
    regression = Regression(sample, formula, design, outcome, labels[0], chosen.offset, (*notes,))
    if parsed.instruments is None:
        return load(FAMILIES[options.family])(regression, options)
    if options != ModelOptions() or chosen.offset is not None:
        raise InputError("Instruments need a linear model: family 'gaussian', no LASSO, no offset.")
    instruments = Design(*evaluate(parsed.instruments, frame, chosen.row, helpers))
    about = regression.about("2SLS")
    return InstrumentalModel(sample, about, design, regression.outcome, instruments)


def _resolve_names(
    parsed: ParsedFormula, data: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """The columns that the formula reads, and what else it may take from the caller."""
    # Per-row values from outside the data would escape the row selection and the conditioning.
    helpers = {
        name: value
        for name, value in context.items()
        if (name not in TRANSFORMS or name == "np")
        and not (isinstance(value, np.ndarray | pd.Series | list) and np.size(value) >= len(data))
        and not isinstance(value, pd.DataFrame)
    }
    used = []
    for use in (use for side in parsed.sides for term in side for use in usages(term)):
        for name in use.names:
            if name in data.columns:
                used.append(name)
            elif use.is_lookup or not (name in helpers or name in TRANSFORMS or name in _BUILTINS):
                raise unknown_column(name, data.columns)
    return list(dict.fromkeys(used)), helpers


_BUILTINS = ("float", "int", "bool", "str")


def _typed(frame: pd.DataFrame, forced: set[str], row: Any) -> pd.DataFrame:
    """Plain NumPy numbers, dates as days, and factors without unused levels."""
    changed = {}
    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            changed[name] = values.cat.remove_unused_categories()
        elif values.dtype.kind in "mM":
            if name not in forced:
                changed[name] = (values - values.min()) / pd.Timedelta(days=1)
        elif not is_numeric(values):
            if name not in forced:
                refuse_stray_words(str(name), values, row)
            changed[name] = values.astype(str).astype("category")
        elif values.dtype != np.float64 and name not in forced:
            # Integers overflow silently in products and powers.
            changed[name] = values.astype(bool if values.dtype.kind == "b" else float)
    if not changed:
        return frame
    return pd.DataFrame({name: changed.get(name, frame[name]) for name in frame}, copy=False)
