"""Saying what was done to the user's model on its way in."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

from misspec.doubts import Caution
from misspec.intake.columns import factor_notes
from misspec.intake.rows import Selection
from misspec.models.base import Model


def remarked(
    model: Model,
    notes: Iterable[str] = (),
    cautions: Iterable[Caution] = (),
    chosen: Selection | None = None,
    declared: Container[str] = (),
) -> Model:
    """The model with more notes and cautions, among them what `chosen` did to rows and columns.
    `declared` holds the columns that the user asked to have as factors."""
    notes, cautions = list(notes), list(cautions)
    if chosen is not None:
        notes += chosen.notes
        for variable in model.sample.covariates.variables:
            if variable.levels is not None and variable.name not in declared:
                notes += factor_notes(variable.name, variable.levels)
    return replace(model, about=model.about.remarked(notes, cautions))


def described(model: Model, **changes: Any) -> Model:
    return replace(model, about=replace(model.about, **changes))
