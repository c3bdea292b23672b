"""The weights, offsets and clusters of a statsmodels fit, as far as its class used them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from misspec.errors import InputError
from misspec.intake.rows import Roles
from misspec.structure.declared import Serially

SHIFTS = ("offset", "exposure")
# Each class stores any keyword that it is given, and uses only these.
HONOURED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("OLS", "QuantReg", "IV2SLS", "MixedLM", "GLSAR"), ()),
    **dict.fromkeys(("MNLogit", "HurdleCountModel", "BetaModel"), ()),
    **dict.fromkeys(("Logit", "Probit", "OrderedModel", "PHReg", "ConditionalLogit"), ("offset",)),
    **dict.fromkeys(("Poisson", "NegativeBinomial", "NegativeBinomialP"), SHIFTS),
    **dict.fromkeys(("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"), SHIFTS),
    **dict.fromkeys(("GLM", "GLMGam"), ("var_weights", "freq_weights", *SHIFTS)),
    "WLS": ("weights",),
    "GEE": ("weights", *SHIFTS),
}
OPTIONS = ("weights", "var_weights", "freq_weights", "offset", "exposure")
INDEPENDENT_COVARIANCES = ("nonrobust", "fixed scale", "fixed_scale", "robust", "eim", "oim")


def option_of(model: Any, name: str, default: float) -> Any:
    value = getattr(model, name, None) if name in HONOURED[type(model).__name__] else None
    return np.broadcast_to(np.asarray(default if value is None else value, float), len(model.endog))


def ignored_notes(model: Any) -> Iterator[str]:
    kind = type(model).__name__
    for name in (name for name in OPTIONS if name not in HONOURED[kind]):
        value = getattr(model, name, None)
        # A GLM keeps its working weights there.
        is_internal = name == "weights" and name not in model._init_keys
        if value is not None and np.ndim(value) and np.ptp(np.asarray(value)) and not is_internal:
            yield f"statsmodels' {kind} ignores `{name}`, and so does the test."


def own_roles(result: Any) -> Roles:
    model = result.model
    weights = option_of(model, "weights", 1) * option_of(model, "var_weights", 1)
    weights = weights * getattr(model, "n_trials", 1)
    # statsmodels keeps the exposure as its logarithm.
    offset = option_of(model, "offset", 0) + option_of(model, "exposure", 0)
    return replace(
        own_dependence(result, len(weights)),
        weights=None if (weights == 1).all() else weights,
        offset=offset if offset.any() else None,
    )


def own_dependence(result: Any, rows: int) -> Roles:
    model, options = result.model, getattr(result, "cov_kwds", None) or {}
    covariance = str(getattr(result, "cov_type", "nonrobust")).lower()
    kind, lags = type(model).__name__, Serially(int(options.get("maxlags") or 0))
    if kind in ("MixedLM", "GEE", "PHReg") and getattr(model, "groups", None) is not None:
        return Roles(cluster=np.asarray(model.groups))
    if covariance.startswith("cluster"):
        groups = np.asarray(options["groups"])
        return Roles(cluster=groups.T if len(groups) != rows else groups)
    if covariance in ("hac-panel", "nw-panel"):
        # These are Newey and West's errors within each group, which clusters allow for.
        if options.get("groups") is not None:
            return Roles(cluster=np.asarray(options["groups"]))
        return Roles(cluster=np.append(0, np.cumsum(np.diff(np.asarray(options["time"])) < 0)))
    if covariance in ("hac-groupsum", "nw-groupsum"):
        time = np.asarray(options["time"])
        # The rows usually come one series after another.
        series = np.append(0, np.cumsum(np.diff(time) <= 0))
        return Roles(time=time, serially=replace(lags, series=series))
    if covariance == "hac" or kind in ("GLSAR", "AutoReg"):
        return Roles(time=np.arange(rows), serially=lags)
    if covariance in INDEPENDENT_COVARIANCES or covariance.startswith("hc"):
        return Roles()
    raise InputError(f"The fit has cov_type={result.cov_type!r}, which the tests cannot honour.")
