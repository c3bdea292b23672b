"""From a model to a fit that can be tested, or to the reason that it cannot."""

from dataclasses import replace

import numpy as np

from misspec.errors import InputError
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints

MIN_ROWS = 20
MIN_SPARE_ROWS = 10


def fit_model(model: Model) -> Fit:
    """Estimate θ on all rows, or take the user's, and check the result."""
    check_size(len(model.sample), model.sample.n_dropped, len(model.names))
    model.sample.dependence.check()
    model = model.with_dispersion(ALL_ROWS)
    theta = model.estimate(ALL_ROWS) if model.given_theta is None else model.given_theta
    fit = _fit_at(model, theta)
    cautions = model.check(fit.moments)
    _check_testable(fit)
    numeric = (v for v in fit.sample.covariates.variables if v.levels is None)
    series = {v.name: v.values for v in numeric if v.name != fit.sample.time}
    dependence, doubts = fit.sample.dependence.tuned(fit.pearson.moments.residual, series)
    cautions += dependence.check() + doubts
    notes = []
    is_plain = fit.moments.effects is None and not fit.moments.is_partial
    if is_plain and (redundant := len(theta) - fit.rank):
        notes.append(f"{redundant} of the model's columns add nothing to the others; no harm done.")
    about = replace(
        fit.about, notes=(*fit.about.notes, *notes), cautions=(*fit.about.cautions, *cautions)
    )
    return replace(fit, sample=replace(fit.sample, dependence=dependence), about=about)


def refit_on(model: Model, full: Fit, train: Ints) -> Fit:
    """θ from the training rows alone, as in the paper, with residuals on every row."""
    if model.given_theta is not None:
        raise InputError("theta_from='train' needs a formula: a fitted model brings its own θ.")
    try:
        model = model.with_dispersion(train)
        return replace(_fit_at(model, model.estimate(train)), sample=full.sample, about=full.about)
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
            f"The model has {parameters} parameters for {rows} rows{dropped}. "
            f"A test needs at least {MIN_SPARE_ROWS} more rows than parameters."
        )


def _fit_at(model: Model, theta: Floats) -> Fit:
    with np.errstate(all="ignore"):
        (equation, moments), *further = model.equations(theta)
    if not (np.isfinite(moments.residual).all() and np.isfinite(moments.gradient.sum())):
        raise InputError("The fit did not converge: its residuals or gradient are not finite.")
    named = dict(zip(model.names, map(float, theta), strict=True))
    null = model.null + (", at every point in time" if model.sample.time else "")
    about = replace(model.about, null=null)
    return Fit(model.sample, moments, named, about, model.traits, equation, tuple(further))


def _check_testable(fit: Fit) -> None:
    outcome, covariates = fit.moments.outcome, fit.sample.covariates
    rounding = 1e-10 * outcome.std() + 1e-14 * np.abs(outcome).max()
    if fit.moments.residual.std() <= rounding:
        raise InputError(
            "The model is a perfect fit: its residuals are constant, so there is nothing to test. "
            "Is the outcome constant, or computed from the covariates?"
        )
    if not covariates.columns:
        raise InputError(
            "No covariate varies, so the model is saturated and cannot be misspecified. "
            "Name further variables with `extra` to test whether they are missing from it."
        )
    parameters = fit.rank if fit.moments.effects is None else len(fit.theta) + 1
    if not fit.moments.is_partial and not covariates.has_more_cells_than(parameters):
        raise InputError(
            "The model is saturated: it has a parameter for every distinct combination of its "
            "covariates, so it cannot be misspecified. Name further variables with `extra` to "
            "test whether they are missing from it."
        )
