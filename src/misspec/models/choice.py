"""The model for a regression and its options."""

from misspec.errors import InputError
from misspec.lookup import load
from misspec.models.absorbed import build as build_absorbed
from misspec.models.base import Model
from misspec.models.instrumental import InstrumentalModel
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.models.wide import build as build_wide
from misspec.models.wide import is_wide


def model_for(regression: Regression, options: ModelOptions) -> Model:
    instruments = regression.instruments
    if instruments is not None and (options != ModelOptions() or regression.offset is not None):
        raise InputError("Instruments need a linear model: family 'gaussian', no LASSO, no offset.")
    family = FAMILIES[options.family]
    if regression.random:
        return load("misspec.models.mixed.build:build")(regression, options)
    if regression.effects is not None and options == ModelOptions(family="logit"):
        return load("misspec.models.matched:build")(regression)
    if regression.effects is not None and not family.stratifies:
        return build_absorbed(regression, options)
    if options.estimator != "ols" and is_wide(regression):
        return build_wide(regression, options)
    if instruments is None:
        return load(family.place)(regression, options)
    return InstrumentalModel(*regression.parts("2SLS"), instruments)
