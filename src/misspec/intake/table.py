"""Every source of models, by the package that the user's object comes from."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from misspec.errors import InputError, Unconfirmed
from misspec.intake.assembly import assemble
from misspec.intake.preparing import prepared
from misspec.intake.record import Record
from misspec.intake.request import Request
from misspec.intake.specification import Specification
from misspec.lookup import load
from misspec.models.base import Model
from misspec.models.table import ModelOptions


@dataclass(frozen=True)
class Source:
    # This names a function from a `Request` to a package's `Record`, or to a `Specification`.
    place: str
    # The tests pass on these versions of the package.
    tested: tuple[str, ...] = ()
    takes_options: bool = False
    takes_y: bool = False
    takes_rows: bool = False


SOURCES = {
    "str": Source(
        "misspec.intake.formula.source:specify_formula", takes_options=True, takes_rows=True
    ),
    "misspec": Source("misspec.intake.from_functions:specify_function", takes_rows=True),
    "sklearn": Source("misspec.intake.from_sklearn:read", ("1.6", "1.9"), takes_y=True),
    "statsmodels": Source("misspec.intake.statsmodels.source:read", ("0.14", "0.15")),
    "pyfixest": Source("misspec.intake.from_pyfixest:read", ("0.60",)),
    "linearmodels": Source("misspec.intake.from_linearmodels:read", ("7.1",)),
    "lifelines": Source("misspec.intake.from_lifelines:read", ("0.30",)),
    "pygam": Source("misspec.intake.from_pygam:read", ("0.12",), takes_y=True),
    "glum": Source("misspec.intake.from_glum:read", ("3.4",), takes_y=True),
}


def build_model(request: Request) -> Model:
    return specify(request).model


def specify(request: Request) -> Specification:
    with _reading(request) as found:
        specification = assemble(found, request) if isinstance(found, Record) else found
        # A fit is confirmed as its model is built.
        _ = specification.model
        return specification


@contextmanager
def _reading(request: Request) -> Iterator[Record | Specification]:
    """If a package's fit cannot be read or confirmed, the error says which versions can."""
    homes = [kind.__module__.split(".")[0] for kind in type(request.model).__mro__]
    homes = ["str"] if isinstance(request.model, str) else homes
    if (home := next((home for home in homes if home in SOURCES), None)) is None:
        raise request.unsupported()
    source = SOURCES[home]
    if request.y is not None and not source.takes_y:
        raise InputError("`y` goes only with a scikit-learn, glum or pyGAM estimator.")
    if request.options != ModelOptions() and not source.takes_options:
        raise InputError("family, estimator, penalty and quantile go only with a formula.")
    if request.roles.predictions is not None and not source.takes_options:
        raise InputError("`predictions` goes with a formula, such as 'y ~ age + region'.")
    is_asked = request.roles.subset is not None or request.roles.derive is not None
    if is_asked and not source.takes_rows:
        raise InputError("`subset` and `derive` go with a formula. A fit has chosen its rows.")
    try:
        yield load(source.place)(prepared(request))
    except (AttributeError, LookupError, TypeError, ImportError, Unconfirmed) as error:
        version = str(getattr(sys.modules.get(home), "__version__", ""))
        is_tested = ".".join(version.split(".")[:2]) in source.tested
        if not source.tested or (is_tested and isinstance(error, Unconfirmed)):
            raise
        raise InputError(
            f"This fit from {home} {version} could not be read or confirmed ({error}). "
            f"The tested versions are {' and '.join(source.tested)}."
        ) from error
