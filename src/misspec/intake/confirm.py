"""Confirming that what we hold is the user's model, and saying what was done to it on the way."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from misspec.errors import InputError
from misspec.intake.columns import factor_notes, missing_code_cautions
from misspec.intake.rows import Selection
from misspec.models.base import Model
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import Floats

# A θ within this many squared standard errors of our own estimate serves as it is.
CONVERGED_GAP = 0.01
# No exact solver leaves this much, so the data are not the ones that it saw.
PARTED_GAP = 1.0
STIFF_PVALUE = 0.001
ESTIMATED_AGAIN = "θ was estimated again: the fit had not converged, or solves other equations."


def remarked(
    model: Model,
    notes: Iterable[str] = (),
    cautions: Iterable[str] = (),
    chosen: Selection | None = None,
    declared: Container[str] = (),
) -> Model:
    """The model with more notes and cautions, among them what `chosen` did to rows and columns.
    `declared` holds the columns that the user asked to have as factors."""
    notes, cautions = [*model.about.notes, *notes], [*model.about.cautions, *cautions]
    if chosen is not None:
        notes += chosen.notes
        if isinstance(model, IndexModel) and len(model.outcome):
            cautions += missing_code_cautions("the outcome", model.outcome)
        for variable in model.sample.covariates.variables:
            if variable.levels is None and len(variable.values):
                cautions += missing_code_cautions(repr(variable.name), variable.values)
            elif variable.levels is not None and variable.name not in declared:
                notes += factor_notes(variable.name, variable.levels)
    return described(model, notes=(*dict.fromkeys(notes),), cautions=(*dict.fromkeys(cautions),))


def described(model: Model, **changes: Any) -> Model:
    return replace(model, about=replace(model.about, **changes))


def confirm_fitted_values(ours: Floats, theirs: Floats, package: str) -> None:
    if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-6 * np.std(theirs) + 1e-300):
        raise InputError(
            f"The fit's data and options do not reproduce {package}'s own fitted values. Either "
            "the data changed after the fit, or it uses an option that misspec does not know."
        )


def adopt_theta(model: Model, theta: Floats, is_exact: bool) -> Model:
    """Keep the user's θ if it solves the model's equations. `is_exact` says that it should."""
    with np.errstate(all="ignore"):
        gap = model.estimation_gap(theta)
    if gap <= CONVERGED_GAP:
        # Least squares has one answer, and solving it again only repairs rounding.
        return model if model.traits.is_linear else replace(model, given_theta=theta)
    if is_exact and gap > PARTED_GAP:
        raise InputError(
            "The fit's coefficients are not the estimates for the data that it holds. If the data "
            "were changed or sorted in place after the fit, fit again. Constraints are unsupported."
        )
    return remarked(model, [ESTIMATED_AGAIN])


def adopt_likelihood(model: Any, theta: Floats, theirs: float | None) -> Model:
    """Start from the user's θ, if our log-likelihood there is the package's own."""
    if theirs is None:
        return remarked(
            model, ["θ was estimated again, without a penalty, on the rows and weights given."]
        )
    with np.errstate(all="ignore"):
        is_same = len(theta) == len(model.names) and np.isclose(
            model.log_likelihood(theta), theirs, rtol=1e-5
        )
        if not is_same:
            raise InputError(
                "The fit's data and options do not reproduce its own log-likelihood. Either the "
                "data changed after the fit, or it uses an option that misspec does not know."
            )
        gap = model.scoring_step(theta)[1]
    return remarked(replace(model, start=theta), [ESTIMATED_AGAIN] if gap > CONVERGED_GAP else [])


def with_smooths(model: Model, theta: Floats, names: Iterable[str], basis_size: int) -> Model:
    """A GAM is projected on its whole basis, so its penalty's bias is judged here, apart."""
    model = described(replace(model, given_theta=theta), smooths=tuple(names))
    if chdtrc(basis_size, model.estimation_gap(theta)) >= STIFF_PVALUE:
        return model
    caution = (
        "The penalty makes the smooths too stiff: without it, their basis fits the data clearly "
        "better. The test looks only outside that basis."
    )
    return remarked(model, cautions=[caution])
