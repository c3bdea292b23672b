"""From a model to a test that is ready to give its numbers."""

from typing import Any

from misspec.dependence.split import split_rows
from misspec.lookup import load
from misspec.methods.base import Method
from misspec.methods.table import METHODS, entry_of
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.models.fitting import refit_on
from misspec.settings import Settings


def method_of(name: str) -> type[Method]:
    return load(entry_of(name).place)


def set_up(name: str, model: Model | None, fit: Fit, settings: Settings) -> Method:
    """Every step before the learning. A stored fit needs its model only to refit θ."""
    method, split = method_of(name), None
    if model is not None:
        method.refuse(model, settings)
    if METHODS[name].splits:
        split = split_rows(fit.sample.dependence, settings.train_share, settings.seed)
        if settings.theta_from == "train":
            assert model is not None
            fit = refit_on(model, fit, split.train)
    return method(fit, settings, split)


def run_test(
    name: str, model: Model | None, fit: Fit, settings: Settings, learner: Any = None
) -> Method:
    test = set_up(name, model, fit, settings)
    test.learn(learner)
    return test
