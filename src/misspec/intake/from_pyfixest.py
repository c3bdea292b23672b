"""A model from pyfixest's `feols` or `fepois`, with its effects, weights and clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.formula.terms import names_in
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.structure import Serially
from misspec.intake.tracing import trace
from misspec.intake.unformulated import Arrays, from_arrays
from misspec.models.base import Model
from misspec.models.table import ModelOptions

FAMILIES = {"Feols": "gaussian", "Feiv": "gaussian", "Fepois": "poisson"}


def build(request: Request) -> Model:
    fit, kind = request.model, type(request.model).__name__
    if kind not in FAMILIES:
        hint = " Pass one of its models: .fetch_model(0)." if kind == "FixestMulti" else ""
        raise InputError(f"pyfixest's {kind} is not supported; feols and fepois are.{hint}")
    if not hasattr(fit, "_data") or not hasattr(fit, "_u_hat"):
        raise InputError(
            "The fit keeps no data. Fit it again without lean=True or store_data=False."
        )
    if fit._has_weights and fit._weights_type == "fweights":
        raise InputError(
            "Frequency weights are not supported from pyfixest: repeat the rows instead."
        )
    try:
        arrays = _arrays(fit, kind)
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"This version of pyfixest is not supported; 0.60 is ({error!r})."
        ) from error
    return from_arrays(arrays, request)


def _arrays(fit: Any, kind: str) -> Arrays:
    # It numbers the rows from 0, and keeps those that it used.
    positions, table = fit._data.index.to_numpy(), fit._data.reset_index(drop=True)
    stage = fit._model_spec["second_stage"]
    first_stage = fit._model_spec["first_stage"].rhs if kind == "Feiv" else None

    def matrix(spec: Any) -> pd.DataFrame:
        built = pd.DataFrame(spec.get_model_matrix(table, context=fit._context))
        if len(built) != len(table):
            raise InputError(
                "A term of the formula reads other rows. Compute it as a column first."
            )
        return built

    design = matrix(stage.rhs)
    instruments = None if first_stage is None else matrix(first_stage)
    exogenous = design if instruments is None else instruments
    columns = {name: values.to_numpy(dtype=float) for name, values in exogenous.items()}
    outcome = set(names_in(stage.lhs.formula))
    traced = trace(first_stage or stage.rhs, columns, table, np.arange(len(table)), outcome)
    roles = replace(
        _dependence(fit, table),
        weights=table[fit._weights_name].to_numpy() if fit._has_weights else None,
        absorb=_effects(fit),
        offset=None if fit._offset is None else np.ravel(fit._offset),
        offset_code=fit._offset_name or "",
    )
    return Arrays(
        f"{fit._fml}  (pyfixest {fit._method})",
        matrix(stage.lhs).to_numpy(dtype=float)[:, 0],
        design,
        roles,
        np.ravel(fit.resid()),
        labels=None,
        positions=positions,
        total=len(table)
        + len(
            set(fit._na_index)
            | set(np.setdiff1d(range(positions.max()), positions))
            | set(np.ravel(fit.na_index))
        ),
        covariates=traced,
        instruments=instruments,
        table=table,
        options=ModelOptions(family=FAMILIES[kind]),
        term_place="to the regressors, before the first |" if "|" in fit._fml else "",
    )


def _effects(fit: Any) -> dict[str, Any] | None:
    if not fit._has_fixef:
        return None
    codes = pd.DataFrame(fit._fe)
    names = [str(name).removeprefix("__fixed_effect__(").removesuffix(")") for name in codes]
    return dict(zip(names, codes.to_numpy().T, strict=True))


def _dependence(fit: Any, table: pd.DataFrame) -> Roles:
    if fit._is_clustered:
        return Roles(cluster=np.asarray(fit._cluster_df)[:, : len(fit._clustervar)])
    if fit._vcov_type_detail not in ("NW", "DK"):
        return Roles()
    series = pd.factorize(table[fit._panel_id])[0] if fit._panel_id else None
    time = table[fit._time_id]
    if series is not None and fit._vcov_type_detail == "NW":
        return Roles(cluster=series, time=time)
    return Roles(time=time, serially=Serially(int(fit._lag or 0), series))
