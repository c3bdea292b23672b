"""The specification that a repair starts from: one whose every variable has a name."""

from dataclasses import replace
from typing import cast

import pandas as pd

from misspec.intake.columns import with_columns
from misspec.intake.formula.source import FormulaSpecification
from misspec.intake.request import Request
from misspec.intake.restating import no_formula
from misspec.intake.rows import as_frame, extra_columns, predicted_columns
from misspec.intake.table import specify
from misspec.models.table import FAMILIES


def starting_point(request: Request) -> FormulaSpecification:
    if isinstance(request.model, str):
        request = _with_named_predictions(_with_named_extras(request))
    elif hasattr(request.model, "get_params") and not getattr(request.model, "formula", None):
        raise no_formula(request)
    return cast(FormulaSpecification, specify(request).with_terms())


def _with_named_extras(request: Request) -> Request:
    """A formula can name only the table's columns."""
    roles = request.roles
    if roles.extra is None or roles.named_extras():
        return request
    data, roles = as_frame(request.data), roles.for_data(request.data)
    extra: dict[str, pd.Series] = extra_columns(data, roles.extra)
    data = with_columns(data, {name: values.array for name, values in extra.items()})
    return replace(request, data=data, roles=replace(roles, extra=list(extra)))


def _with_named_predictions(request: Request) -> Request:
    """Predictions that came as values become the column `prediction`. Classes become
    `prediction1` and so on or, if they had names, `prediction_cat`."""
    roles = request.roles
    if roles.predictions is None or roles.named_predictions():
        return request
    data, stem = as_frame(request.data), "prediction"
    given = predicted_columns(data, roles.for_data(request.data).predictions)
    endings = {"": list(given.values())[-1]}
    if FAMILIES[request.options.family].predicted == "multinomial":
        endings = {n.strip("()") if n[0] == "(" else f"_{n}": v for n, v in given.items()}
    while any(stem + ending in data for ending in endings):
        stem += "_"
    columns = {stem + ending: values.array for ending, values in endings.items()}
    roles = replace(roles, predictions=list(columns))
    return replace(request, data=with_columns(data, columns), roles=roles)
