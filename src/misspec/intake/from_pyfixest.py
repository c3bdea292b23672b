"""pyfixest's `feols` and `fepois`. It has few public attributes, and only this file reads any."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from misspec.errors import InputError
from misspec.formula_code import Code, filled, joined
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.outline import split_code
from misspec.intake.formula.terms import code_of_term
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.models.table import ModelOptions
from misspec.structure.declared import Serially

FAMILIES = {"Feols": "gaussian", "Feiv": "gaussian", "Fepois": "poisson"}


def read(request: Request) -> Record:
    fit, kind = request.model, type(request.model).__name__
    if kind not in FAMILIES:
        hint = " Pass one of its models: .fetch_model(0)." if kind == "FixestMulti" else ""
        raise InputError(f"pyfixest's {kind} is not supported; feols and fepois are.{hint}")
    if not hasattr(fit, "_data") or not hasattr(fit, "_u_hat"):
        raise InputError(
            "The fit keeps no data. Fit it again without lean=True or store_data=False."
        )
    # It numbers the rows from 0, and keeps those that it used.
    positions, table = fit._data.index.to_numpy(), fit._data.reset_index(drop=True)
    total = len({*positions, *fit._na_index, *np.ravel(fit.na_index)})
    context = {"i": _interaction, **fit._context}

    def matrix(spec: Any) -> pd.DataFrame:
        built = pd.DataFrame(spec.get_model_matrix(table, context=context))
        if len(built) != len(table):
            raise InputError(
                "A term of the formula reads other rows. Compute it as a column first."
            )
        return built.drop(columns="Intercept", errors="ignore") if fit._drop_intercept else built

    stage = fit._model_spec["second_stage"]
    first_stage = fit._model_spec["first_stage"].rhs if kind == "Feiv" else None
    outcomes, formula = matrix(stage.lhs), fit._fml.partition("|")[0].strip()
    weights = table[fit._weights_name].to_numpy(dtype=float) if fit._has_weights else None
    are_counts = fit._weights_type == "fweights"
    effects = split_code(Code.read(fit._fixef), "+") if fit._has_fixef else []
    absorbed = ["".join(getattr(part, "value", part) for part in code.parts) for code in effects]
    ending = " - 1" if fit._drop_intercept and not effects else ""
    return Record(
        f"{fit._fml}  (pyfixest {fit._method})",
        FittedRows(positions, max(total, positions.max() + 1)),
        outcomes,
        matrix(stage.rhs),
        Estimate(fitted=np.ravel(outcomes) - np.ravel(fit.resid())),
        table=table,
        formula=formula + ending,
        whole_formula=filled(
            "{} ~ {} | {}", code_of_term(stage.lhs.formula[0]), _side(stage.rhs), _side(first_stage)
        )
        if first_stage
        else "",
        terms=first_stage or stage.rhs,
        context=context,
        instruments=None if first_stage is None else matrix(first_stage),
        options=ModelOptions(family=FAMILIES[kind]),
        roles=replace(
            _dependence(fit, table),
            weights=None if are_counts else weights,
            absorb={name: table[name.replace("^", "_")].array for name in absorbed} or None,
            offset=np.ravel(fit._offset) if np.any(fit._offset) else None,
        ),
        counts=weights if are_counts else None,
        term_place="to the regressors, before the first |" if "|" in fit._fml else "",
    )


def _side(spec: Any) -> Code:
    terms = [code_of_term(term) for term in spec.formula]
    return joined(" + ", terms[1:] if terms[0] == "1" and terms[1:] else [Code("0"), *terms])


def _interaction(*given: Any, **options: Any) -> Any:
    """pyfixest's i(). The levels that it stores lack the reference, so they are found again."""
    from pyfixest.estimation.formula.factor_interaction import factor_interaction

    values = factor_interaction(*given, **options)
    encode = values.__formulaic_metadata__.encoder
    return FactorValues(values, encoder=lambda *a, **k: encode(*a, **k | {"encoder_state": {}}))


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
