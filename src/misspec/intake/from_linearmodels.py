"""A model from linearmodels: panels, absorbed effects and instruments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.structure import Serially
from misspec.intake.unformulated import Arrays, from_arrays
from misspec.models.base import Model
from misspec.models.whitened import Precision
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.effects import dummies


def build(request: Request) -> Model:
    result = request.model
    if not hasattr(result, "params"):
        raise InputError(f"The {type(result).__name__} model is not fitted: pass model.fit().")
    kind = type(result.model).__name__
    if kind not in READERS:
        raise InputError(f"linearmodels' {kind} is not supported; these are: {', '.join(READERS)}.")
    try:
        arrays = READERS[kind](result)
    except AttributeError as error:
        raise InputError(
            f"This version of linearmodels is not supported; 7 is ({error})."
        ) from error
    declared = (arrays.roles.cluster, arrays.roles.time, request.roles.cluster)
    if arrays.whitening and all(role is None for role in declared):
        entity = result.model.dependent.entity_ids
        arrays = replace(arrays, roles=replace(arrays.roles, cluster=entity))
    return from_arrays(arrays, request)


def _description(model: Any, outcome: object, columns: int) -> str:
    what = getattr(model, "formula", None) or f"{outcome} on {columns} columns"
    return f"{what}  (linearmodels {type(model).__name__})"


def _weights(values: Any) -> Floats | None:
    weights = np.ravel(values)
    return weights if np.ptp(weights) else None


def _panel(result: Any) -> Arrays:
    model = result.model
    design = pd.DataFrame(model.exog.values2d, columns=model.exog.vars)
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
    weights = _weights(model.weights.values2d)
    roles = replace(
        _panel_dependence(result, entity, time), weights=weights, absorb=effects or None
    )
    whitening = None
    if type(model).__name__ == "RandomEffects":
        shrinkage = result.theta.reindex(index.get_level_values(0)).to_numpy().ravel()
        whitening = _exchangeable(entity, shrinkage, weights), result.params.to_numpy()
    positions = (
        model._original_index.get_indexer(index)
        if model._original_index.is_unique
        else np.arange(len(index))
    )
    return Arrays(
        _description(model, model.dependent.vars[0], design.shape[1]),
        np.ravel(model.dependent.values2d),
        design,
        roles,
        np.ravel(result._resids),
        labels=index,
        positions=positions,
        total=len(model._original_index),
        whitening=whitening,
    )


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


def _cross_section(result: Any, outcome: Any, design: pd.DataFrame, roles: Roles) -> Arrays:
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
    return Arrays(
        _description(model, outcome.cols[0], design.shape[1]),
        np.ravel(outcome.ndarray),
        design,
        replace(roles, weights=_weights(model.weights.ndarray)),
        np.ravel(result.resids)[positions]
        if len(result.resids) > len(positions)
        else np.ravel(result.resids),
        labels=outcome.pandas.index,
        positions=positions,
        total=len(model._drop_locs),
    )


def _instrumented(result: Any) -> Arrays:
    model = result.model
    exogenous, endogenous, excluded = (
        pd.DataFrame(part.ndarray, columns=part.cols)
        for part in (model.exog, model.endog, model.instruments)
    )
    arrays = _cross_section(
        result, model.dependent, pd.concat([exogenous, endogenous], axis=1), Roles()
    )
    if endogenous.empty:
        return arrays
    place = "to the exogenous regressors, outside the brackets"
    return replace(arrays, instruments=pd.concat([exogenous, excluded], axis=1), term_place=place)


def _absorbing(result: Any) -> Arrays:
    model = result.model
    if model._interaction_list:
        raise InputError("AbsorbingLS with `interactions` is not supported: absorb factors only.")
    factors, continuous = model._absorb_inter.cat, model._absorb_inter.cont
    design = pd.DataFrame(model.exog.ndarray, columns=model.exog.cols)
    design = design.assign(**{str(name): values.to_numpy() for name, values in continuous.items()})
    effects = {str(name): values.cat.codes.to_numpy() for name, values in factors.items()}
    return _cross_section(result, model.dependent, design, Roles(absorb=effects or None))


READERS: dict[str, Callable[[Any], Arrays]] = {
    "PanelOLS": _panel,
    "PooledOLS": _panel,
    "RandomEffects": _panel,
    "AbsorbingLS": _absorbing,
    "IV2SLS": _instrumented,
}
