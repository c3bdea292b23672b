"""statsmodels' ordered, multinomial, zero-inflated, hurdle, beta and Cox fits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from misspec.errors import InputError
from misspec.intake.confirm import adopt_likelihood
from misspec.models.base import Model
from misspec.models.beta import beta_model
from misspec.models.cox import build as build_cox
from misspec.models.design import Design
from misspec.models.multinomial import build as build_multinomial
from misspec.models.ordered import build as build_ordered
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.models.zeros import zeros_model
from misspec.numerics.arrays import Floats, recode

# Each gives our model, and the fit's θ in its terms. `kept` picks the fit's rows that we use.
Reader = Callable[[Any, Regression, Any], tuple[Model, Floats]]


def _ordered(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    model, theta = result.model, np.asarray(result.params)
    link = {"logistic": "logit", "norm": "probit"}.get(getattr(model.distr, "name", ""))
    if link is None:
        raise InputError("An OrderedModel needs distr='logit' or 'probit'.")
    regression = replace(regression, categories=tuple(map(str, model.labels)))
    cuts = model.transform_threshold_params(theta)[1:-1]
    built = build_ordered(regression, ModelOptions(family=f"ordered_{link}"))
    return built, np.append(theta[: -len(cuts)], cuts)


def _multinomial(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    names = tuple(
        str(name).removeprefix(f"{result.model.endog_names}")
        for name in result.model._ynames_map.values()
    )
    regression = replace(regression, categories=tuple(name.strip("[]") for name in names))
    return build_multinomial(regression, ModelOptions()), np.asarray(result.params).T.ravel()


def _numbered(matrix: Floats, names: Any) -> Design:
    return Design(
        matrix, [str(name).removeprefix("inflate_").removeprefix("precision-") for name in names]
    )


def _with_log_alpha(result: Any, is_dispersed: bool) -> Floats:
    theta = np.array(result.params)
    if is_dispersed:
        theta[-1] = np.log(max(theta[-1], 1e-8))
    return theta


def _inflated(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    model = result.model
    is_dispersed = type(model).__name__ == "ZeroInflatedNegativeBinomialP"
    if is_dispersed and model.model_main.parameterization != 2:
        raise InputError("A zero-inflated negative binomial needs p=2.")
    zero = _numbered(np.asarray(model.exog_infl)[kept], model.exog_names[: model.k_inflate])
    built = zeros_model(regression, zero, "zero-inflated", model.inflation, False, is_dispersed)
    return built, _with_log_alpha(result, is_dispersed)


def _hurdle(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    model = result.model
    is_dispersed = bool(model.k_extra2)
    if model.k_extra1 or (is_dispersed and model.model2.model_main.parameterization != 2):
        raise InputError("A HurdleCountModel needs zerodist='poisson' and, for a negbin, p=2.")
    built = zeros_model(regression, regression.design, "hurdle", "cloglog", True, is_dispersed)
    return built, _with_log_alpha(result, is_dispersed)


def _beta(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    model = result.model
    if type(model.link_precision).__name__.lower() != "log":
        raise InputError("A BetaModel needs the log link for its precision.")
    precision = _numbered(
        np.asarray(model.exog_precision)[kept], model.exog_names[model.exog.shape[1] :]
    )
    return beta_model(regression, precision, model.link), np.asarray(result.params)


def _cox(result: Any, regression: Regression, kept: Any) -> tuple[Model, Floats]:
    model = result.model
    columns = [model.endog, model.status]
    if model.entry is not None and np.any(model.entry):
        # PHReg counts a row as at risk at its very time of entry.
        columns.insert(0, np.nextafter(np.asarray(model.entry, dtype=float), -np.inf))
    strata = None if model.strata is None else recode(np.asarray(model.strata)[kept])[:, None]
    regression = replace(
        regression, outcomes=np.column_stack(columns).astype(float)[kept], effects=strata
    )
    return build_cox(regression, ModelOptions(), is_efron=model.ties == "efron"), np.asarray(
        result.params
    )


SYSTEMS: dict[str, Reader] = {
    "OrderedModel": _ordered,
    "MNLogit": _multinomial,
    "ZeroInflatedPoisson": _inflated,
    "ZeroInflatedNegativeBinomialP": _inflated,
    "HurdleCountModel": _hurdle,
    "BetaModel": _beta,
    "PHReg": _cox,
}


def system_model(result: Any, regression: Regression, kept: Any, is_comparable: bool) -> Model:
    """`is_comparable` says that we hold the fit's own rows and weights, unpenalised."""
    built, theta = SYSTEMS[type(result.model).__name__](result, regression, kept)
    return adopt_likelihood(built, theta, float(result.llf) if is_comparable else None)


def second_equation(model: Any) -> dict[str, Floats]:
    """The columns of a zero or precision equation, which the test conditions on too."""
    if hasattr(model, "exog_infl"):
        matrix, names = model.exog_infl, model.exog_names[: model.k_inflate]
    elif hasattr(model, "exog_precision"):
        matrix, names = model.exog_precision, model.exog_names[model.exog.shape[1] :]
    else:
        return {}
    design = _numbered(np.asarray(matrix, dtype=float), names)
    return {
        name: values
        for name, values in zip(design.names, design.raw.T, strict=True)
        if np.ptp(values) > 1e-12
    }
