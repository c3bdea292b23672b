"""What `repair` takes: a formula on a table, or a fitted model that can be turned into one."""

import re
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, Refusal
from misspec.intake.formula.outline import split
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame
from misspec.intake.table import build_model
from misspec.models.base import Model
from misspec.models.glm import name_of
from misspec.models.regression import IndexModel
from misspec.models.table import FAMILIES, ModelOptions
from misspec.numerics.projection import orthonormalize

PANEL_EFFECTS = re.compile(r"\+\s*(?:Entity|Time|Fixed)Effects\b")


def refuse_uncovered(request: Request) -> None:
    options = request.options
    causes = {
        f"family {options.family!r}": not FAMILIES[options.family].is_repairable,
        f"estimator {options.estimator!r}": options.estimator != "ols",
        "time series (`time`)": request.roles.time is not None,
        "a model that is given as a function": not isinstance(request.model, str),
        "instruments": isinstance(request.model, str) and len(split(request.model, "|")) > 1,
    }
    for cause in (cause for cause, applies in causes.items() if applies):
        raise Refusal(
            f"`repair` covers linear models and GLMs, not {cause}. Use the test's findings."
        )


def reformulated(request: Request) -> Request:
    """The fit's rows, weights, offset, clusters and effects are those that its source found."""
    fit = request.model
    name = type(getattr(fit, "model", fit)).__name__
    if not (hasattr(fit, "_fml") or getattr(getattr(fit, "model", None), "formula", None)):
        raise Refusal(f"This {name} has no formula to repair. Pass a formula and its data.")
    model = build_model(request)
    if not (isinstance(model, IndexModel) and model.is_repairable):
        raise Refusal(f"`repair` covers linear models and GLMs, and this {name} fit is neither.")
    if (family := name_of(model.distribution)) is None:
        kind, link = type(model.distribution).__name__, type(model.distribution.link).__name__
        raise Refusal(f"`repair` does not cover the {kind} family with the {link} link.")
    formula, table, absorbed = _formula_and_table(request, model)
    sample, offset = model.sample, model.offset
    clusters = dict(sample.dependence.labels)
    if "time" in clusters:
        raise Refusal(f"`repair` does not cover time series, and this {name} fit is one.")
    codes = [
        v.code or v.name
        for v in sample.covariates.variables
        if np.array_equal(v.values, [] if offset is None else offset)
    ]
    factors = getattr(model, "factors", np.empty((len(sample), 0)))
    # The formula's own successes and failures give the trials again.
    has_trials = "+" in formula.partition("~")[0] and family != "gaussian"
    roles = Roles(
        weights=None if has_trials else sample.weights,
        cluster=clusters or None,
        offset=offset,
        offset_code=codes[0] if codes and codes[0] != "(offset)" else "",
        absorb=(absorbed if set(absorbed) <= set(table) else list(factors.T)) or None,
        extra=request.roles.named_extras() or None,
    )
    options = ModelOptions(family=family)
    again = Request(formula, table.reset_index(drop=True), None, options, roles, request.context)
    _confirm(model, build_model(again), name)
    return again


def _formula_and_table(request: Request, model: Model) -> tuple[str, pd.DataFrame, list[str]]:
    """The table has the model's rows. The last item names the absorbed factors."""
    fit, rows = request.model, model.sample.row
    if hasattr(fit, "_fml"):
        formula, _, effects = fit._fml.partition("|")
        return formula.strip(), fit._data.loc[rows], re.findall(r"[^+\s]+", effects)
    inner: Any = getattr(fit, "model", None)
    formula = inner.formula
    if hasattr(inner, "dependent"):
        own = pd.concat([_frame(inner.dependent), _frame(inner.exog)], axis=1)
        table = own if request.data is None else as_frame(request.data)
        table = table.iloc[rows] if request.data is not None else own[_kept(inner, rows)]
        flags = (getattr(inner, f"{kind}_effects", False) for kind in ("entity", "time"))
        absorbed = [n for n, flag in zip(own.index.names, flags, strict=False) if flag]
        table = table.reset_index(drop=not all(table.index.names))
        # linearmodels adds no intercept by itself.
        has_intercept = absorbed or inner.has_constant
        formula = PANEL_EFFECTS.sub("", formula).strip()
        return formula if has_intercept else f"{formula} - 1", table, absorbed
    from misspec.intake.statsmodels.data import find_data

    table = find_data(inner, request.data)[0].table
    if table is None:
        raise InputError("The table has changed since the fit. Fit again, or pass `data`.")
    return formula, table.iloc[rows], []


def _frame(part: Any) -> pd.DataFrame:
    return part.dataframe if hasattr(part, "dataframe") else part.pandas


def _kept(inner: Any, rows: Any) -> Any:
    """Which of linearmodels' own rows the model kept."""
    is_whole = inner.not_null if hasattr(inner, "not_null") else inner.notnull
    return np.isin(np.flatnonzero(is_whole), rows)


def _confirm(fitted: IndexModel, again: Any, name: str) -> None:
    one, other = fitted.design.matrix, again.design.matrix
    is_same = len(one) == len(other) and np.allclose(fitted.outcome, again.outcome, rtol=1e-6)
    if is_same:
        # Absorbed effects stand for an intercept.
        centring = hasattr(fitted, "factors")
        one, other = (orthonormalize(m - centring * m.mean(axis=0))[0] for m in (one, other))
        is_same = one.shape == other.shape and np.sum((one.T @ other) ** 2) > one.shape[1] - 1e-6
    if not is_same:
        raise InputError(
            f"This {name} fit's formula gives another design here than it did in the fit. "
            "Pass the formula and its data."
        )
