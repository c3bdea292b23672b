"""The weights, offsets and clusters of a statsmodels fit, as far as its class used them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from misspec.errors import InputError
from misspec.intake.rows import Roles
from misspec.numerics.arrays import Ints

# Each class stores any keyword that it is given, and uses only these.
HONOURED = {
    "OLS": (),
    "WLS": ("weights",),
    "GLM": ("var_weights", "freq_weights", "offset", "exposure"),
    "QuantReg": (),
    "IV2SLS": (),
    "Logit": ("offset",),
    "Probit": ("offset",),
    "Poisson": ("offset", "exposure"),
    "NegativeBinomial": ("offset", "exposure"),
    "NegativeBinomialP": ("offset", "exposure"),
}
OPTIONS = ("weights", "var_weights", "freq_weights", "offset", "exposure")
INDEPENDENT_COVARIANCES = ("nonrobust", "fixed scale", "fixed_scale", "robust", "eim", "oim")
MAX_EXPANDED_ROWS = 5_000_000


def _option(model: Any, name: str, default: float) -> Any:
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
    weights = _option(model, "weights", 1) * _option(model, "var_weights", 1)
    weights = weights * getattr(model, "n_trials", 1)
    # statsmodels keeps the exposure as its logarithm.
    offset = _option(model, "offset", 0) + _option(model, "exposure", 0)
    return Roles(
        weights=None if (weights == 1).all() else weights,
        cluster=_own_clusters(result),
        offset=offset if offset.any() else None,
    )


def _own_clusters(result: Any) -> Any:
    covariance = str(getattr(result, "cov_type", "nonrobust"))
    if covariance.lower() in INDEPENDENT_COVARIANCES or covariance.upper().startswith("HC"):
        return None
    if covariance.lower() != "cluster":
        raise InputError(
            f"The fit has cov_type={covariance!r}, which the tests cannot honour: "
            "they need independent rows or independent clusters."
        )
    groups = np.squeeze(np.asarray(result.cov_kwds["groups"]))
    if groups.ndim != 1:
        raise InputError("Multi-way clustering is not supported: cluster on one column.")
    return groups


def frequencies(model: Any) -> Ints | None:
    """A frequency weight stands for that many independent rows, so the rows are repeated."""
    counts = _option(model, "freq_weights", 1)
    if (counts == 1).all():
        return None
    if (counts != np.round(counts)).any() or counts.sum() > MAX_EXPANDED_ROWS:
        raise InputError(
            f"freq_weights must be whole numbers that total at most {MAX_EXPANDED_ROWS:,}. "
            "Pass sampling or precision weights as var_weights."
        )
    return counts.astype(int)
