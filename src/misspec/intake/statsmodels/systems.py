"""statsmodels' ordered, multinomial, zero-inflated, hurdle, beta and Cox fits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.record import Record
from misspec.intake.unreadable import STATUS_CODES
from misspec.models.beta import beta_model
from misspec.models.survival import build as build_cox
from misspec.models.table import ModelOptions
from misspec.models.zeros import zeros_model
from misspec.numerics.arrays import Floats


def _with_theta(record: Record, theta: Floats, **changes: Any) -> Record:
    return replace(record, estimate=replace(record.estimate, theta=theta), **changes)


def _ordered(result: Any, record: Record) -> Record:
    model, theta = result.model, np.asarray(result.params)
    link = {"logistic": "logit", "norm": "probit"}.get(getattr(model.distr, "name", ""))
    if link is None:
        raise InputError("An OrderedModel needs distr='logit' or 'probit'.")
    cuts = model.transform_threshold_params(theta)[1:-1]
    record = replace(record, categories=tuple(map(str, model.labels)))
    options = ModelOptions(family=f"ordered_{link}")
    return _with_theta(record, np.append(theta[: -len(cuts)], cuts), options=options)


def _multinomial(result: Any, record: Record) -> Record:
    labels, outcome = result.model._ynames_map.values(), str(result.model.endog_names)
    names = tuple(str(label).removeprefix(outcome).strip("[]") for label in labels)
    theta, options = np.asarray(result.params).T.ravel(), ModelOptions(family="multinomial")
    return _with_theta(record, theta, categories=names, options=options)


def _second(matrix: Floats, names: Any, prefix: str) -> pd.DataFrame:
    columns = [str(name).removeprefix(prefix) for name in names]
    return pd.DataFrame(np.asarray(matrix, dtype=float), columns=columns)


def _with_zeros(
    result: Any, record: Record, form: tuple[str, str, bool], is_dispersed: bool
) -> Record:
    theta = np.array(result.params)
    if is_dispersed:
        theta[-1] = np.log(max(theta[-1], 1e-8))
    return _with_theta(record, theta, build=partial(zeros_model, *form, is_dispersed))


def _inflated(result: Any, record: Record) -> Record:
    model = result.model
    is_dispersed = type(model).__name__ == "ZeroInflatedNegativeBinomialP"
    if is_dispersed and model.model_main.parameterization != 2:
        raise InputError("A zero-inflated negative binomial needs p=2.")
    zero = _second(model.exog_infl, model.exog_names[: model.k_inflate], "inflate_")
    form = "zero-inflated", model.inflation, False
    return _with_zeros(result, replace(record, second=zero), form, is_dispersed)


def _hurdle(result: Any, record: Record) -> Record:
    model, is_dispersed = result.model, bool(result.model.k_extra2)
    if model.k_extra1 or (is_dispersed and model.model2.model_main.parameterization != 2):
        raise InputError("A HurdleCountModel needs zerodist='poisson' and, for a negbin, p=2.")
    return _with_zeros(result, record, ("hurdle", "cloglog", True), is_dispersed)


def _beta(result: Any, record: Record) -> Record:
    model = result.model
    if type(model.link_precision).__name__.lower() != "log":
        raise InputError("A BetaModel needs the log link for its precision.")
    precision = _second(model.exog_precision, model.exog_names[model.exog.shape[1] :], "precision-")
    return replace(record, second=precision, build=partial(beta_model, model.link))


def _cox(result: Any, record: Record) -> Record:
    model, outcomes = result.model, record.outcomes.copy()
    if set(np.unique(model.status)) == {1, 2}:
        raise InputError(STATUS_CODES.format("", "PHReg took the 1s for the events"))
    # PHReg censors every status but 1, and counts a row as at risk at its very time of entry.
    outcomes["(event)"] = np.asarray(model.status) == 1
    if model.entry is not None and np.any(model.entry):
        outcomes.insert(0, "(entry)", np.nextafter(np.asarray(model.entry, dtype=float), -np.inf))
    strata = None if model.strata is None else {"strata": np.asarray(model.strata)}
    build = partial(build_cox, options=ModelOptions(), is_efron=model.ties == "efron")
    return replace(
        record, outcomes=outcomes, roles=replace(record.roles, absorb=strata), build=build
    )


def _conditional(result: Any, record: Record) -> Record:
    """A column that never varies within a set has no coefficient of ours."""
    groups = np.asarray(result.model.groups)
    varies = (record.design.groupby(groups).nunique() > 1).any().to_numpy()
    estimate = replace(record.estimate, theta=np.asarray(result.params)[varies])
    roles, options = replace(record.roles, absorb={"groups": groups}), ModelOptions(family="logit")
    return replace(record, estimate=estimate, roles=roles, options=options)


# Each adds what only its class has, and gives θ in our model's terms.
SYSTEMS: dict[str, Callable[[Any, Record], Record]] = {
    "OrderedModel": _ordered,
    "MNLogit": _multinomial,
    "ZeroInflatedPoisson": _inflated,
    "ZeroInflatedNegativeBinomialP": _inflated,
    "HurdleCountModel": _hurdle,
    "BetaModel": _beta,
    "PHReg": _cox,
    "ConditionalLogit": _conditional,
}
