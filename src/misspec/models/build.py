"""From whatever the user passed to a model."""

from collections.abc import Mapping
from typing import Any

from misspec.errors import InputError
from misspec.models.base import Model
from misspec.models.custom import MomentModel, NonlinearModel
from misspec.models.from_formula import model_from_formula
from misspec.models.rows import Roles, as_frame
from misspec.settings import ModelOptions


def build_model(
    model: Any,
    data: Any,
    y: Any,
    options: ModelOptions,
    roles: Roles,
    context: Mapping[str, Any] | None = None,
) -> Model:
    packages = {kind.__module__.split(".")[0] for kind in type(model).__mro__}
    if y is not None and "sklearn" not in packages:
        raise InputError("`y` goes only with a scikit-learn estimator.")
    if isinstance(model, str):
        return model_from_formula(model, as_frame(data), options, roles, context)
    if options != ModelOptions():
        raise InputError("family, estimator, penalty and quantile go only with a formula.")
    if isinstance(model, NonlinearModel | MomentModel):
        from misspec.models.from_functions import model_from_functions

        return model_from_functions(model, as_frame(data), roles)
    if "sklearn" in packages:
        from misspec.models.from_sklearn import model_from_sklearn

        return model_from_sklearn(model, data, y, roles)
    if "statsmodels" in packages:
        from misspec.models.from_statsmodels import model_from_statsmodels

        if not hasattr(model, "params"):
            raise InputError(f"The {type(model).__name__} model is not fitted: pass model.fit().")
        return model_from_statsmodels(model, data, roles)
    raise InputError(
        f"Cannot test a {type(model).__name__}. Pass a formula with its data, a fitted "
        "statsmodels or scikit-learn model, a NonlinearModel or a MomentModel."
    )
