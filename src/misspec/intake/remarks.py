"""Saying what was done to the user's model on its way in."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

from misspec.intake.columns import factor_notes, missing_code_cautions
from misspec.intake.rows import Selection
from misspec.models.base import Model
from misspec.models.regression import IndexModel


def remarked(
    model: Model,
    notes: Iterable[str] = (),
    cautions: Iterable[str] = (),
    chosen: Selection | None = None,
    declared: Container[str] = (),
) -> Model:
    """The model with more notes and cautions, among them what `chosen` did to rows and columns.
    `declared` holds the columns that the user asked to have as factors."""
    notes, cautions = list(notes), list(cautions)
    if chosen is not None:
        notes += chosen.notes
        if isinstance(model, IndexModel) and len(model.outcome):
            cautions += missing_code_cautions("the outcome", model.outcome)
        for variable in model.sample.covariates.variables:
            if variable.levels is None and len(variable.values):
                cautions += missing_code_cautions(repr(variable.name), variable.values)
            elif variable.levels is not None and variable.name not in declared:
                notes += factor_notes(variable.name, variable.levels)
    return replace(model, about=model.about.remarked(notes, cautions))


def described(model: Model, **changes: Any) -> Model:
    return replace(model, about=replace(model.about, **changes))
