"""The one stage that settles a fit's units and its null hypothesis, from what was declared and
what the residuals show. Every later stage takes them as data."""

from dataclasses import replace

from misspec.dependence.serial import DIFFERENCES
from misspec.models.base import Model
from misspec.models.covariates import Covariates
from misspec.models.fit import Fit
from misspec.models.fitting import AT_EVERY_TIME, check_testable, fit_model
from misspec.structure.lags import missing_lags
from misspec.structure.related import with_related_rows
from misspec.structure.smooths import with_stiff_smooths
from misspec.structure.weak_instruments import at_liml_if_weak

NO_TIME = "Beside a series that looks non-stationary, no drift or break in time was sought."


def settled_fit(model: Model) -> Fit:
    fit = _with_missing_lags(model, fit_model(model))
    check_testable(fit)
    fit = with_related_rows(_with_tuned_units(at_liml_if_weak(model, fit)))
    return with_stiff_smooths(fit)


def _with_missing_lags(model: Model, fit: Fit) -> Fit:
    lags, notes = missing_lags(model, fit)
    if not (lags or notes):
        return fit
    sample = replace(fit.sample, implied=(*fit.sample.implied, *lags))
    null = fit.about.null + ", and no lag is missing" * bool(lags)
    return replace(fit, sample=sample, about=replace(fit.about.remarked(notes), null=null))


def _with_tuned_units(fit: Fit) -> Fit:
    """Blocks of time and patches of the map take their size from the residuals."""
    sample = fit.sample
    dependence, doubts = sample.dependence.tuned(
        fit.pearson.moments.residual, sample.series, sample.places
    )
    notes = [*dependence.notes, *(few.cause for few in dependence.check())]
    about = fit.about.remarked(notes, doubts)
    fit = replace(fit.with_units(dependence), about=about)
    return _without_time(fit) if any(doubt.remedy == DIFFERENCES for doubt in doubts) else fit


def _without_time(fit: Fit) -> Fit:
    """Beside a unit root, scores along time follow Dickey and Fuller's law, and not the normal."""
    sample = fit.sample
    others = Covariates(tuple(v for v in sample.covariates.variables if v.name != sample.time))
    if not others.columns:
        return fit
    about = replace(fit.about.remarked([NO_TIME]), null=fit.about.null.replace(AT_EVERY_TIME, ""))
    return replace(fit, sample=replace(sample, covariates=others), about=about)
