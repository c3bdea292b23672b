"""Every source of models, by the package that the user's object comes from."""

from dataclasses import dataclass

from misspec.errors import InputError
from misspec.intake.request import Request
from misspec.lookup import load
from misspec.models.base import Model
from misspec.models.table import ModelOptions


@dataclass(frozen=True)
class Source:
    # This names a function from a `Request` to a model.
    place: str
    takes_options: bool = False
    takes_y: bool = False


SOURCES = {
    "str": Source("misspec.intake.formula.source:build", takes_options=True),
    "misspec": Source("misspec.intake.from_functions:build"),
    "sklearn": Source("misspec.intake.from_sklearn:build", takes_y=True),
    "statsmodels": Source("misspec.intake.statsmodels.source:build"),
    "pyfixest": Source("misspec.intake.from_pyfixest:build"),
    "linearmodels": Source("misspec.intake.from_linearmodels:build"),
    "lifelines": Source("misspec.intake.from_lifelines:build"),
    "pygam": Source("misspec.intake.from_pygam:build", takes_y=True),
}


def build_model(request: Request) -> Model:
    homes = [
        kind.__name__ if kind.__module__ == "builtins" else kind.__module__.split(".")[0]
        for kind in type(request.model).__mro__
    ]
    source = next((SOURCES[home] for home in homes if home in SOURCES), None)
    if source is None:
        raise request.unsupported()
    if request.y is not None and not source.takes_y:
        raise InputError("`y` goes only with a scikit-learn or pyGAM estimator.")
    if request.options != ModelOptions() and not source.takes_options:
        raise InputError("family, estimator, penalty and quantile go only with a formula.")
    return load(source.place)(request)
