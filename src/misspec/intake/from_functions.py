"""Models from a user's mean function or residual function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.columns import is_numeric
from misspec.intake.custom import MomentModel, NonlinearModel
from misspec.intake.request import Request
from misspec.intake.rows import as_frame, select_rows
from misspec.intake.specification import Specification
from misspec.models.base import Model
from misspec.models.design import Design
from misspec.models.fit import About
from misspec.models.functions import Function, LeastSquares, OwnMoments
from misspec.models.regression import Regression


@dataclass(frozen=True)
class FunctionSpecification(Specification):
    """Its regression has no design."""

    own: Model

    def _built(self) -> Model:
        return self.own


def specify_function(request: Request) -> Specification:
    spec, roles = request.model, request.roles.for_data(request.data)
    if not isinstance(spec, NonlinearModel | MomentModel):
        raise request.unsupported()
    data = as_frame(request.data)
    if roles.offset is not None or roles.exposure is not None:
        raise InputError("Write the offset or exposure into your function.")
    if roles.absorb is not None:
        raise InputError("`absorb` needs a formula.")
    covariates = _as_list(spec.covariates)
    others = [spec.outcome] if isinstance(spec, NonlinearModel) else _as_list(spec.uses)
    if shared := set(covariates) & set(others):
        raise InputError(f"{shared.pop()!r} cannot be both a covariate and an outcome.")
    chosen = select_rows(data, [*covariates, *others], roles)
    sample = chosen.sample({name: chosen.frame[name] for name in covariates})
    given = spec.start if isinstance(spec, NonlinearModel) else spec.theta
    if isinstance(given, Mapping | pd.Series):
        named = {str(name): value for name, value in given.items()}
    else:
        named = {f"theta{j}": value for j, value in enumerate(np.ravel(given))}
    theta = np.array(list(named.values()), dtype=float)
    if not len(theta) or not np.isfinite(theta).all():
        raise InputError("θ needs at least one value, and all must be finite.")

    def specified(own: Model) -> Specification:
        none = np.empty((len(sample), 0))
        regression = Regression(sample, "", Design(none, []), none, "")
        return FunctionSpecification(request, chosen, regression, request.options, (), (), (), own)

    if isinstance(spec, MomentModel):
        about = About("your residual function", "its mean is zero given the covariates")
        function = Function("residual", spec.residual, spec.gradient, list(named))
        own = OwnMoments(sample, about, function, chosen.frame, others, given_theta=theta)
        return specified(own)
    if not is_numeric(chosen.frame[spec.outcome]):
        raise InputError(f"The outcome {spec.outcome!r} must be numeric.")
    about = About(f"{spec.outcome} on your mean function  (nonlinear least squares)")
    function = Function("mean", spec.mean, spec.gradient, list(named))
    outcome = chosen.frame[spec.outcome].to_numpy(dtype=float)
    curve = LeastSquares(sample, about, function, chosen.frame[covariates], outcome, theta)
    return specified(curve)


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
