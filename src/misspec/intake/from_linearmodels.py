"""linearmodels' panels, absorbed effects and instruments. Only this file reads its attributes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, counted
from misspec.intake.columns import with_columns
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.outline import split
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.models.whitened import Precision
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.effects import dummies
from misspec.structure.declared import Serially

PANEL_EFFECTS = ("EntityEffects", "TimeEffects", "FixedEffects")


def read(request: Request) -> Record:
    result = request.model
    if not hasattr(result, "params"):
        raise InputError(f"The {type(result).__name__} model is not fitted: pass model.fit().")
    model, kind = result.model, type(result.model).__name__
    if kind not in READERS:
        raise InputError(f"linearmodels' {kind} is not supported; these are: {', '.join(READERS)}.")
    record, formula = READERS[kind](result), getattr(model, "formula", None)
    what = formula or f"{record.outcomes.columns[0]} on {counted(record.design.shape[1], 'column')}"
    record = replace(record, description=f"{what}  (linearmodels {kind})", context=request.context)
    if not formula:
        return record
    left, right = split(formula, "~")
    terms = [term.strip() for term in split(right, "+") if term.strip() not in PANEL_EFFECTS]
    # The instruments stand in brackets, and linearmodels adds no intercept by itself.
    regressors, right = (
        " + ".join(split(t[1:-1], "~")[side].strip() if t[0] == "[" else t for t in terms)
        for side in (0, 1)
    )
    left, ending = left.strip(), "" if record.roles.absorb or model.has_constant else " - 1"
    if record.instruments is not None:
        record = replace(record, whole_formula=f"{left} ~ {regressors}{ending} | {right}{ending}")
    return replace(record, formula=f"{left} ~ {right}{ending}", terms=f"0 + {right}")


def _weights(values: Any) -> Floats | None:
    weights = np.ravel(values)
    return weights if np.ptp(weights) else None


def _panel(result: Any) -> Record:
    model = result.model
    index, names = model.dependent.index, model.dependent.index.names
    entity = np.ravel(model.dependent.entity_ids)
    time = pd.Series(index.get_level_values(1), name=names[1])
    effects = {}
    if getattr(model, "entity_effects", False):
        effects[str(names[0] or "entity")] = entity
    if getattr(model, "time_effects", False):
        effects[str(names[1] or "time")] = np.ravel(model.dependent.time_ids)
    if getattr(model, "other_effects", False):
        other = model._other_effect_cats
        effects |= dict(zip(map(str, other.vars), other.values2d.T, strict=True))
    weights, whole = _weights(model.weights.values2d), model._original_index
    roles = replace(
        _panel_dependence(result, entity, time), weights=weights, absorb=effects or None
    )
    outcomes, design = (
        pd.DataFrame(part.values2d, columns=part.vars) for part in (model.dependent, model.exog)
    )
    rows = whole.get_indexer(index) if whole.is_unique else np.flatnonzero(model.not_null)
    estimate = Estimate(fitted=np.ravel(outcomes) - np.ravel(result._resids))
    record = Record(
        "", FittedRows(rows, len(whole), index), outcomes, design, estimate, roles=roles
    )
    if type(model).__name__ != "RandomEffects":
        return record
    shrinkage = result.theta.reindex(index.get_level_values(0)).to_numpy().ravel()
    estimate = Estimate(
        result.params.to_numpy(), precision=_exchangeable(entity, shrinkage, weights)
    )
    if roles.cluster is None and roles.time is None:
        roles = replace(roles, cluster=entity)
    return replace(record, estimate=estimate, roles=roles, replaceable=("cluster",))


def _panel_dependence(result: Any, entity: Ints, time: pd.Series) -> Roles:
    covariance = result._deferred_cov.__self__
    kind = type(covariance).__name__
    if kind == "ClusteredCovariance" and len(np.unique(covariance._clusters)) < len(entity):
        return Roles(cluster=np.asarray(covariance._clusters))
    if kind == "DriscollKraay":
        return Roles(
            time=time, serially=Serially(int(covariance._bandwidth or 0), pd.factorize(entity)[0])
        )
    return Roles(cluster=entity) if kind == "ACCovariance" else Roles()


def _exchangeable(entity: Ints, shrinkage: Floats, weights: Floats | None) -> Precision:
    """Quasi-demeaning twice over, which is V⁻¹."""
    root = np.ones(len(entity)) if weights is None else np.sqrt(weights)
    means = dummies(entity, root / np.sqrt(np.bincount(entity, root**2)[entity]))
    share = 1 - (1 - shrinkage[:, None]) ** 2
    return lambda values: values - share * (means @ (means.T @ values))


def _cross_section(result: Any, outcome: Any, design: pd.DataFrame, roles: Roles) -> Record:
    model, options = result.model, result.cov_config
    positions = np.flatnonzero(model.notnull if hasattr(model, "notnull") else ~model._drop_locs)
    if options.get("clusters") is not None:
        clusters = np.asarray(options["clusters"])
        roles = replace(
            roles, cluster=clusters if len(clusters) == len(positions) else clusters[positions]
        )
    elif result.cov_type == "kernel":
        roles = replace(
            roles, time=positions, serially=Serially(int(options.get("bandwidth") or 0))
        )
    residual = np.ravel(result.resids)
    residual = residual[positions] if len(residual) > len(positions) else residual
    return Record(
        "",
        FittedRows(positions, len(model._drop_locs), outcome.pandas.index),
        pd.DataFrame(outcome.ndarray, columns=outcome.cols),
        design,
        Estimate(fitted=np.ravel(outcome.ndarray) - residual),
        roles=replace(roles, weights=_weights(model.weights.ndarray)),
    )


def _instrumented(result: Any) -> Record:
    model = result.model
    exogenous, endogenous, excluded = (
        pd.DataFrame(part.ndarray, columns=part.cols)
        for part in (model.exog, model.endog, model.instruments)
    )
    record = _cross_section(
        result, model.dependent, pd.concat([exogenous, endogenous], axis=1), Roles()
    )
    if endogenous.empty:
        return record
    place = "to the exogenous regressors, outside the brackets"
    return replace(record, instruments=pd.concat([exogenous, excluded], axis=1), term_place=place)


def _absorbing(result: Any) -> Record:
    model = result.model
    if model._interaction_list:
        raise InputError("AbsorbingLS with `interactions` is not supported: absorb factors only.")
    factors, continuous = model._absorb_inter.cat, model._absorb_inter.cont
    design = pd.DataFrame(model.exog.ndarray, columns=model.exog.cols)
    design = with_columns(
        design, {str(name): values.to_numpy() for name, values in continuous.items()}
    )
    effects = {str(name): values.cat.codes.to_numpy() for name, values in factors.items()}
    return _cross_section(result, model.dependent, design, Roles(absorb=effects or None))


READERS: dict[str, Callable[[Any], Record]] = {
    "PanelOLS": _panel,
    "PooledOLS": _panel,
    "RandomEffects": _panel,
    "AbsorbingLS": _absorbing,
    "IV2SLS": _instrumented,
}
