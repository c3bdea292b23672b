"""A package's fit as a formula on its table, in the environment that it was fitted in."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, Refusal
from misspec.formula_code import NO_CODE, Code, filled, joined, quoted
from misspec.intake.columns import with_columns
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.expressions import tree_of, usage_in
from misspec.intake.formula.outline import split_code
from misspec.intake.formula.source import FormulaSpecification, specify_formula
from misspec.intake.record import Record
from misspec.intake.request import Request
from misspec.intake.rows import Roles, has_column
from misspec.intake.tracing import code_of
from misspec.models.base import Model
from misspec.models.design import Design, distinct_names
from misspec.models.regression import RegressionModel
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize

ROW_NUMBER = "is the row's place in the series, counted from 0."


def restated(request: Request, record: Record, fitted: Model) -> FormulaSpecification:
    """The rows, weights, offset, clusters and effects are those that its source found."""
    name, found = type(getattr(request.model, "model", request.model)).__name__, record.rows
    if record.restated:
        return _as_series(record, request, fitted, name)
    if not record.formula:
        raise no_formula(request)
    try:
        model, options, notes = fitted.as_formula()
    except Refusal as refusal:
        raise Refusal(f"{name}: {refusal}") from None
    sample, offset, table = model.sample, model.offset, _table(record, found, model)
    clusters, places = dict(sample.dependence.labels), None
    if sample.places and clusters.pop("patch", None) is not None:
        places = dict(zip(sample.places.names, sample.places.values.T, strict=True))
    clusters.pop("stratum_units", None)
    time, serially, strata = None, None, clusters.pop("stratum", None)
    if "time" in clusters:
        time, serially, clusters = _time_of(model, table), record.roles.serially, {}
        serially = serially and replace(serially, series=sample.dependence.labels["series"])
    absorbed = list(record.roles.absorb or ())
    is_named = all(has_column(table, name) for name in absorbed)
    formula = record.whole_formula or record.formula
    if model.traits.is_censored:
        formula, table = _as_survival(record, model, table)
    # The formula's own successes and failures give the trials again.
    has_trials = (
        "+" in Code.read(record.formula).sealed.partition("~")[0] and model.traits.law == "binomial"
    )
    roles = Roles(
        weights=None if has_trials else sample.weights,
        cluster=clusters or None,
        strata=strata,
        coordinates=places,
        time=time,
        serially=serially,
        independent=request.roles.independent,
        offset=offset,
        offset_code=NO_CODE
        if offset is None
        else record.roles.offset_code or code_of(offset, table),
        absorb=(absorbed if is_named else model.absorbed_factors) or None,
        extra=request.roles.named_extras() or _by_value(request.roles.extra, model) or None,
    )
    context = {**request.context, **record.context, **_environment_of(record.terms)}
    try:
        again = specify_formula(Request(formula, table, None, options, roles, context, notes))
        _confirm(model, again.model, name)
    except InputError as error:
        if found.frame is not None:
            raise
        raise InputError(f"This {name} keeps no table, so pass it as `data`. {error}") from None
    return again


def no_formula(request: Request) -> Refusal:
    name = type(getattr(request.model, "model", request.model)).__name__
    return Refusal(f"This {name} has no formula to repair. Pass a formula and its data.")


def _environment_of(terms: Any) -> dict[str, Any]:
    """patsy keeps what each factor took from the frame in which the model was fitted."""
    found: dict[str, Any] = {}
    for factor, facts in getattr(terms, "factor_infos", {}).items():
        if held := facts.state.get("eval_env"):
            use = usage_in(tree_of(Code.read(factor.code)))
            names = (*use.names, *use.functions)
            found |= {name: held.namespace[name] for name in names if name in held.namespace}
    return found


def _as_series(record: Record, request: Request, model: Any, name: str) -> FormulaSpecification:
    assert record.restated is not None
    formula, table = record.restated()
    rows = model.sample.row
    extra = _by_value(request.roles.named_extras() or request.roles.extra, model)
    table = with_columns(table, {n: pd.Series(values, rows) for n, values in extra.items()})
    time = distinct_names([*table, "time"])[-1]
    table[time] = np.arange(len(table))
    roles = Roles(time=time, serially=record.roles.serially, extra=list(extra) or None)
    notes = (f"`{time}` {ROW_NUMBER}",)
    again = specify_formula(Request(formula, table, None, ModelOptions(), roles, {}, notes))
    _confirm(model, again.model, name)
    return again


def _time_of(model: Model, table: pd.DataFrame) -> Any:
    """The name of the column that holds the model's time, or else its values."""
    name = str(model.sample.time)
    return name if name in table else model.sample.covariates.to_columns()[name]


def _as_survival(
    record: Record, model: RegressionModel, table: pd.DataFrame
) -> tuple[str, pd.DataFrame]:
    """A package's formula names the duration alone. The rest joins the table if it is not there."""
    names = []
    for given, values in zip(
        record.outcomes, model.outcome.T[-record.outcomes.shape[1] :], strict=True
    ):
        name = str(given).strip("()")
        while name in table and not np.array_equal(table[name], values):
            name += "_"
        table = with_columns(table, {name: values})
        names.append(quoted(name))
    terms = split_code(Code.read(record.formula), "~")[1]
    return filled("Surv({}) ~ {}", joined(", ", names), terms), table


def _table(record: Record, found: FittedRows, model: RegressionModel) -> pd.DataFrame:
    """It has the model's rows. Without the user's table, the fit's own columns may do."""
    if found.has_changed and found.frame is None:
        raise InputError("The table has changed since the fit. Fit again, or pass `data`.")
    table = found.frame
    if table is None:
        table = pd.concat([record.outcomes, record.design, record.exogenous], axis=1)
        table = table.loc[:, ~table.columns.duplicated()]
        table = table if found.labels is None else table.set_axis(found.labels)
    table = table.iloc[pd.Index(found.positions).get_indexer(model.sample.row)]
    levels = [name for name in table.index.names if isinstance(name, str) and name not in table]
    table = with_columns(table, {name: table.index.get_level_values(name) for name in levels})
    return table.reset_index(drop=True)


def _by_value(extra: Any, model: RegressionModel) -> dict[str, Any]:
    """The further variables that were given by their values, on the model's rows."""
    names = [extra.name or "extra"] if isinstance(extra, pd.Series) else extra
    columns = model.sample.covariates.to_columns()
    return {} if names is None else {str(name): columns[str(name)] for name in names}


def _confirm(fitted: RegressionModel, again: Any, name: str) -> None:
    centring = fitted.has_own_intercept

    def basis(design: Design) -> Floats:
        m = design.matrix
        kept = (np.ptp(m, axis=0) > 0) | (not centring)
        return orthonormalize((m - centring * m.mean(axis=0))[:, kept])[0]

    def spans_agree(part: str) -> bool:
        one, other = (basis(getattr(model, part)) for model in (fitted, again))
        return one.shape == other.shape and np.sum((one.T @ other) ** 2) > one.shape[1] - 1e-6

    is_same = len(fitted.sample) == len(again.sample) and all(
        map(spans_agree, ["design", *["instruments"] * fitted.traits.is_instrumented])
    )
    if not (is_same and np.allclose(fitted.outcome, again.outcome, rtol=1e-6)):
        raise InputError(
            f"This {name} fit's formula gives another design here than it did in the fit. "
            "Pass the formula and its data."
        )
