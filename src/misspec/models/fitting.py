"""From a model to a fit that can be tested, or to the reason that it cannot."""

from dataclasses import replace
from functools import partial

import numpy as np

from misspec.errors import InputError, counted
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints

MIN_ROWS = 20
MIN_SPARE_ROWS = 10
AT_EVERY_TIME = ", at every point in time"


def fit_model(model: Model) -> Fit:
    """Estimate θ on all rows, or take the user's, and check the result."""
    check_size(len(model.sample), model.sample.n_dropped, len(model.names))
    model.sample.dependence.check()
    model = model.with_dispersion(ALL_ROWS)
    theta = model.estimate(ALL_ROWS) if model.given_theta is None else model.given_theta
    fit = fit_at(model, theta)
    notes = []
    is_plain = fit.moments.effects is None and not fit.traits.has_several_residuals
    if is_plain and (redundant := len(theta) - fit.rank):
        verb = "adds" if redundant == 1 else "add"
        notes.append(
            f"{redundant} of the model's columns {verb} nothing to the others; no harm done."
        )
    return replace(fit, about=fit.about.remarked(notes, model.check(fit.moments)))


def refit_on(model: Model, full: Fit, train: Ints) -> Fit:
    """θ from the training rows alone, as in the paper, with residuals on every row."""
    if model.given_theta is not None:
        raise InputError("theta_from='train' needs a formula: a fitted model brings its own θ.")
    try:
        model = model.with_dispersion(train)
        fit = fit_at(model, model.estimate(train))
        return replace(fit, sample=full.sample, about=full.about, structure=full.structure)
    except InputError as error:
        raise InputError(
            f"On the {len(train)} training rows: {error} Raise train_share or use theta_from='all'."
        ) from None


def check_size(rows: int, n_dropped: int, parameters: int) -> None:
    dropped = f" ({n_dropped} more were dropped)" if n_dropped else ""
    if rows < MIN_ROWS:
        raise InputError(f"Too few rows: {rows}{dropped}. A test needs at least {MIN_ROWS}.")
    if rows < parameters + MIN_SPARE_ROWS:
        raise InputError(
            f"The model has {counted(parameters, 'parameter')} for {rows} rows{dropped}. "
            f"A test needs at least {MIN_SPARE_ROWS} more rows than parameters."
        )


def fit_at(model: Model, theta: Floats) -> Fit:
    with np.errstate(all="ignore"):
        (equation, moments), *further = model.equations(theta)
    if not (np.isfinite(moments.residual).all() and np.isfinite(moments.gradient.sum())):
        raise InputError("The fit did not converge: its residuals or gradient are not finite.")
    named = dict(zip(model.names, map(float, theta), strict=True))
    null = model.null + (AT_EVERY_TIME if model.sample.time else "")
    measure, is_in_points = model.measure
    impossible = tuple(model.sample.row[model.impossible(moments)].tolist())
    about = replace(
        model.about, null=null, measure=measure, is_in_points=is_in_points, impossible=impossible
    )
    parts = named, about, model.traits, equation, tuple(further), model.dispersion_score(theta)
    return Fit(model.sample, moments, *parts, contests=partial(model.contests, theta))


def check_testable(fit: Fit) -> None:
    outcome, covariates = fit.moments.outcome, fit.sample.covariates
    rounding = 1e-10 * outcome.std() + 1e-14 * np.abs(outcome).max()
    if fit.moments.residual.std() <= rounding:
        raise InputError(
            "The model is a perfect fit: its residuals are constant, so there is nothing to test. "
            "Is the outcome constant, or computed from the covariates?"
        )
    if not covariates.columns and fit.traits.is_fixed:
        raise InputError("Neither the predictions nor any covariate varies. Name one that does.")
    if not covariates.columns:
        raise InputError(
            "No covariate varies, so the model is saturated and cannot be misspecified. "
            "Name further variables with `extra` to test whether they are missing from it."
        )
    if fit.sample.implied or not is_saturated(fit):
        return
    if fit.moments.effects is None:
        raise InputError(
            "The model is saturated: it has a parameter for every distinct combination of its "
            "covariates, so it cannot be misspecified. Name further variables with `extra` to "
            "test whether they are missing from it."
        )
    raise InputError(
        "Beside its fixed effects the model is saturated, with a parameter for every combination "
        "of its covariates, and no treatment switches on for good. Its effects may still differ "
        "by unit or period: name variables that could show that with `extra`."
    )


def is_saturated(fit: Fit) -> bool:
    """Whether the model fits every function of its covariates."""
    if fit.moments.is_partial or fit.sample.covariates.has_more_cells_than(len(fit.theta) + 1):
        return False
    parameters = fit.rank if fit.moments.effects is None else len(fit.theta) + 1
    return not fit.sample.covariates.has_more_cells_than(parameters)
