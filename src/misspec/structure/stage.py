"""The one stage that settles a fit's units and its null hypothesis, from what was declared and
what the residuals show. Every later stage takes them as data."""

from dataclasses import replace

from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.models.fitting import check_testable, fit_model
from misspec.structure.lags import missing_lags
from misspec.structure.neighbours import examine_neighbours


def settled_fit(model: Model) -> Fit:
    fit = _with_missing_lags(model, fit_model(model))
    check_testable(fit)
    return with_neighbours(_with_tuned_units(fit))


def with_neighbours(fit: Fit) -> Fit:
    return replace(fit, neighbours=examine_neighbours(fit))


def _with_missing_lags(model: Model, fit: Fit) -> Fit:
    lags, notes = missing_lags(model, fit)
    sample = replace(fit.sample, implied=(*fit.sample.implied, *lags))
    null = fit.about.null + ", and no lag is missing" * bool(lags)
    return replace(fit, sample=sample, about=replace(fit.about.remarked(notes), null=null))


def _with_tuned_units(fit: Fit) -> Fit:
    """Blocks of time and patches of the map take their size from the residuals."""
    sample = fit.sample
    numeric = (v for v in sample.covariates.variables if v.levels is None)
    series = {v.name: v.values for v in numeric if v.name != sample.time}
    dependence, doubts = sample.dependence.tuned(
        fit.pearson.moments.residual, series, sample.places
    )
    about = fit.about.remarked(dependence.notes, [*dependence.check(), *doubts])
    return replace(fit, sample=replace(sample, dependence=dependence), about=about)
