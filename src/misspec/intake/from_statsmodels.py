"""A model from a fitted statsmodels result, with its own weights and clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from misspec.errors import InputError
from misspec.intake.formula.terms import categorical_in, usages
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, select_rows
from misspec.models.base import About, Model
from misspec.models.covariates import matrix_columns
from misspec.models.design import Design
from misspec.models.glm import GeneralizedLinearModel, named_family
from misspec.models.instrumental import InstrumentalModel
from misspec.models.linear import LinearModel
from misspec.models.quantile import QuantileModel
from misspec.numerics.arrays import Floats, Ints, take

DISCRETE_FAMILIES = {
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "poisson",
    "NegativeBinomial": "negbin",
    "NegativeBinomialP": "negbin",
}
# Matched by exact name: GEE and GLMGam inherit from GLM, but mean something else.
SUPPORTED = ("OLS", "WLS", "GLM", "QuantReg", "IV2SLS", *DISCRETE_FAMILIES)
INDEPENDENT_COVARIANCES = ("nonrobust", "fixed scale", "fixed_scale", "robust", "eim", "oim")
MAX_EXPANDED_ROWS = 5_000_000


def build(request: Request) -> Model:
    """`data` is optional: a table, row for row with the fit's, in which to look up names."""
    result, data, roles = request.model, request.data, request.roles
    if not hasattr(result, "params"):
        raise InputError(f"The {type(result).__name__} model is not fitted: pass model.fit().")
    model = result.model
    kind = type(model).__name__
    if kind not in SUPPORTED:
        raise InputError(
            f"statsmodels' {kind} is not supported; these are: {', '.join(SUPPORTED)}. "
            "For dependence within groups, fit OLS or GLM and pass `cluster`."
        )
    if np.ndim(model.endog) != 1 or model.exog is None:
        raise InputError(f"This {kind} fit needs one outcome and at least one regressor.")
    if roles.offset is not None or roles.exposure is not None:
        raise InputError("Give the offset or exposure to statsmodels when you fit the model.")
    if hasattr(result, "constraints"):
        raise InputError("A fit with constraints is not supported; substitute them into the model.")
    is_penalised = "Regularized" in type(result).__name__ or "L1" in type(result).__name__
    if not is_penalised:
        _refuse_unconverged(result)
    if not (np.isfinite(model.endog).all() and np.isfinite(np.sum(model.exog))):
        raise InputError("The fit's data hold missing or infinite values; use missing='drop'.")

    source, positions, total = _source_rows(model, data)
    own = _own_roles(result, len(model.endog))
    for role in ("weights", "cluster"):
        if getattr(roles, role) is not None and getattr(own, role) is not None:
            raise InputError(f"The fitted result has its own {role}; do not pass `{role}` too.")
    reweighted = roles.weights is not None
    given = {
        role: _on_fitted_rows(value, positions, total)
        for role in ("weights", "cluster", "extra")
        if (value := getattr(roles, role)) is not None
    }
    covariates = _covariates(model, source if data is None else _source_rows(model, None)[0])
    chosen = select_rows(source, [], replace(own, **given))
    rows = slice(None) if len(chosen.row) == len(source) else chosen.row
    sample = chosen.sample({name: values[rows] for name, values in covariates.items()})
    sample = replace(sample, row=positions[rows], n_dropped=total - len(chosen.row))
    kept: Any = rows
    offset = chosen.offset
    if (repeats := _frequencies(model)) is not None:
        copies = np.repeat(np.arange(len(sample)), repeats[rows])
        sample, kept, offset = sample.take(copies), chosen.row[copies], take(offset, copies)

    width = model.exog.shape[1]
    design = Design(model.exog[kept], model.exog_names[:width])
    formula = getattr(model, "formula", None) or f"{model.endog_names} on {width} columns"
    about = About(f"{formula}  (statsmodels {kind})")
    built = _build(result, (sample, about, design, np.asarray(model.endog[kept], float)), offset)
    if isinstance(built, InstrumentalModel):
        built.instruments = Design(np.asarray(model.instrument)[kept], _instrument_names(model))
    if reweighted or (is_penalised and not isinstance(built, LinearModel)):
        how = "with the weights given" if reweighted else "without the penalty"
        built.about = replace(built.about, notes=(f"θ was estimated again, {how}.",))
    # statsmodels' pseudo-inverse loses columns of very different scale; least squares has one
    # answer, so solving it again only repairs that.
    elif is_penalised or not (built.traits.is_linear or _is_badly_scaled(model.exog)):
        built.given_theta = np.asarray(result.params, dtype=float)[:width]
    return built


def _build(result: Any, parts: tuple[Any, ...], offset: Floats | None) -> Model:
    model = result.model
    kind = type(model).__name__
    sample, about, design, outcome = parts
    if kind in ("OLS", "WLS"):
        return LinearModel(sample, about, design, outcome)
    if kind == "IV2SLS":
        return InstrumentalModel(sample, about, design, outcome, design)
    if kind == "QuantReg":
        return QuantileModel(sample, about, design, outcome, result.q)
    family = model.family if kind == "GLM" else named_family(DISCRETE_FAMILIES[kind])
    if kind.startswith("NegativeBinomial") and len(result.params) > len(design.names):
        # The variance only weights the rows, so the NB2 form also serves NB1.
        family = families.NegativeBinomial(alpha=max(np.asarray(result.params)[-1], 1e-8))
    return GeneralizedLinearModel(sample, about, design, outcome, family, offset)


def _is_badly_scaled(matrix: Floats) -> bool:
    sizes = np.abs(matrix).max(axis=0)
    return bool(sizes.max() > 1e8 * sizes[sizes > 0].min())


def _refuse_unconverged(result: Any) -> None:
    details = getattr(result, "mle_retvals", None) or {}
    if not details.get("converged", getattr(result, "converged", True)):
        raise InputError(
            "The statsmodels fit did not converge. Raise maxiter, or look for separation: "
            "a term that predicts the outcome perfectly."
        )


def _own_roles(result: Any, rows: int) -> Roles:
    model = result.model
    kind = type(model).__name__
    weights = np.broadcast_to(np.asarray(model.weights, float), rows) if kind == "WLS" else None
    if kind == "GLM":
        weights = np.asarray(model.var_weights * model.n_trials, dtype=float)
    # statsmodels keeps the exposure as its logarithm.
    shifts = [v for name in ("offset", "exposure") if (v := getattr(model, name, None)) is not None]
    return Roles(
        weights=None if weights is None or (weights == 1).all() else weights,
        cluster=_own_clusters(result),
        offset=np.broadcast_to(sum(map(np.asarray, shifts)), rows) if shifts else None,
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


def _frequencies(model: Any) -> Ints | None:
    """A frequency weight stands for that many independent rows, so the rows are repeated."""
    counts = np.asarray(getattr(model, "freq_weights", 1))
    if (counts == 1).all():
        return None
    if (counts != np.round(counts)).any() or counts.sum() > MAX_EXPANDED_ROWS:
        raise InputError(
            f"freq_weights must be whole numbers that total at most {MAX_EXPANDED_ROWS:,}. "
            "Pass sampling or precision weights as var_weights."
        )
    return counts.astype(int)


def _source_rows(model: Any, data: Any) -> tuple[pd.DataFrame, Ints, int]:
    """The user's table cut to the fitted rows, their positions in it, and its length."""
    rows = len(model.endog)
    dropped = getattr(model.data, "missing_row_idx", None) or []
    total = rows + len(dropped)
    positions = np.delete(np.arange(total), dropped)
    labels = model.data.row_labels
    frame = getattr(model.data, "frame", None) if data is None else as_frame(data)
    if isinstance(frame, pd.DataFrame):
        if len(frame) == total and (labels is None or frame.index[positions].equals(labels)):
            return (frame.iloc[positions] if dropped else frame), positions, total
        if labels is not None and frame.index.is_unique and labels.isin(frame.index).all():
            return frame.loc[labels], frame.index.get_indexer(labels), len(frame)
        if data is not None:
            raise InputError("`data` does not line up with the rows that the model was fitted on.")
    return pd.DataFrame(index=range(rows) if labels is None else labels), positions, total


def _on_fitted_rows(value: Any, positions: Ints, total: int) -> Any:
    """Per-row values may be given for the whole table, or for the fitted rows alone."""
    if isinstance(value, str | dict) or len(value) != total or total == len(positions):
        return value
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[np.sort(positions)]
    return np.asarray(value)[positions]


def _instrument_names(model: Any) -> list[str]:
    return [f"z{j + 1}" for j in range(model.instrument.shape[1])]


def _covariates(model: Any, frame: pd.DataFrame) -> dict[str, Any]:
    """A formula's underlying variables where they can be traced, or else the design's columns."""
    if type(model).__name__ == "IV2SLS":
        return dict(zip(_instrument_names(model), matrix_columns(model.instrument), strict=True))
    spec = getattr(model.data, "model_spec", None) or vars(model.data).get("design_info")
    terms = list(getattr(spec, "terms", ()))
    found = [[n for n in use.names if n in frame.columns] for t in terms for use in usages(t)]
    names = list(dict.fromkeys(name for names in found for name in names))
    if names and all(found) and frame[names].notna().all(axis=None):
        forced = categorical_in(terms)
        return {n: (frame[n].astype("category") if n in forced else frame[n]).array for n in names}
    labels = Design(model.exog[:1], model.exog_names[: model.exog.shape[1]]).names
    return dict(zip(labels, matrix_columns(model.exog), strict=True))
