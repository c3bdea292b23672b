"""What `repair` takes: a formula on a table, or a fitted model that can be turned into one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, Refusal
from misspec.formula_code import NO_CODE, Code, filled, joined, quoted
from misspec.intake.assembly import assemble
from misspec.intake.columns import with_columns
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.outline import split_code
from misspec.intake.record import Record
from misspec.intake.request import Request
from misspec.intake.rows import Roles, has_column
from misspec.intake.table import build_model, reading
from misspec.intake.tracing import code_of
from misspec.models.base import Model
from misspec.models.beta import BetaModel
from misspec.models.cox import CoxModel
from misspec.models.design import Design, distinct_names
from misspec.models.glm import name_of
from misspec.models.multinomial import MultinomialModel
from misspec.models.ordered import OrderedModel
from misspec.models.quantile import QuantileModel
from misspec.models.regression import IndexModel, RegressionModel
from misspec.models.table import ModelOptions
from misspec.models.whitened import WhitenedModel
from misspec.models.zeros import ZerosModel
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize

MARGINAL = (
    "The fit's mean was repaired by least squares or as a GLM, with its groups as clusters. So the "
    "effects can differ from its own coefficients: fit the new formula as before to get those."
)
OTHER_ZEROS = (
    "The zero equation was given a logit link and all the count equation's terms. So the effects "
    "before the repair can differ from the fit's own."
)
ROW_NUMBER = "is the row's place in the series, counted from 0."


def refuse_uncovered(request: Request) -> None:
    options = request.options
    causes = {
        f"estimator {options.estimator!r}": options.estimator != "ols",
        "a model that is given as a function": not isinstance(request.model, str),
    }
    for cause in (cause for cause, applies in causes.items() if applies):
        raise Refusal(f"`repair` covers formulas, but not {cause}. Use the test's findings.")


def reformulated(request: Request) -> Request:
    """The fit's rows, weights, offset, clusters and effects are those that its source found."""
    name = type(getattr(request.model, "model", request.model)).__name__
    no_formula = Refusal(f"This {name} has no formula to repair. Pass a formula and its data.")
    if hasattr(request.model, "get_params") and not getattr(request.model, "formula", None):
        raise no_formula
    with reading(request) as record:
        if not (isinstance(record, Record) and (record.formula or record.restated)):
            raise no_formula
        model, found = assemble(record, request)
    if record.restated:
        return _as_series(record, request, model, name)
    notes: tuple[str, ...] = ()
    if isinstance(model, ZerosModel) and not _has_usual_zeros(model):
        notes = (OTHER_ZEROS,)
    if isinstance(model, WhitenedModel) and model.sample.dependence.n_clusters:
        model, notes = replace(model.mean, sample=model.sample, given_theta=None), (MARGINAL,)
    options = _options_of(model, name)
    assert isinstance(model, RegressionModel)
    sample, offset, table = model.sample, model.offset, _table(record, found, model)
    clusters, places = dict(sample.dependence.labels), None
    if sample.places and clusters.pop("patch", None) is not None:
        places = dict(zip(sample.places.names, sample.places.values.T, strict=True))
    time = serially = None
    if "time" in clusters:
        time, serially, clusters = _time_of(model, table), record.roles.serially, {}
        serially = serially and replace(serially, series=sample.dependence.labels["series"])
    absorbed = list(record.roles.absorb or ())
    is_named = all(has_column(table, name) for name in absorbed)
    formula = record.whole_formula or record.formula
    if isinstance(model, CoxModel):
        formula, table = _as_survival(record, model, table)
    # The formula's own successes and failures give the trials again.
    has_trials = (
        "+" in Code.read(record.formula).sealed.partition("~")[0] and model.traits.law == "binomial"
    )
    roles = Roles(
        weights=None if has_trials else sample.weights,
        cluster=clusters or None,
        coordinates=places,
        time=time,
        serially=serially,
        offset=offset,
        offset_code=NO_CODE
        if offset is None
        else record.roles.offset_code or code_of(offset, table),
        absorb=(absorbed if is_named else _factors_of(model)) or None,
        extra=request.roles.named_extras() or _by_value(request.roles.extra, model) or None,
    )
    again = Request(formula, table, None, options, roles, request.context, notes)
    try:
        _confirm(model, build_model(again), name)
    except InputError as error:
        if found.frame is not None:
            raise
        raise InputError(f"This {name} keeps no table, so pass it as `data`. {error}") from None
    return again


def _as_series(record: Record, request: Request, model: Any, name: str) -> Request:
    assert record.restated is not None
    formula, table = record.restated()
    rows = model.sample.row
    extra = _by_value(request.roles.named_extras() or request.roles.extra, model)
    table = with_columns(table, {n: pd.Series(values, rows) for n, values in extra.items()})
    time = distinct_names([*table, "time"])[-1]
    table[time] = np.arange(len(table))
    roles = Roles(time=time, serially=record.roles.serially, extra=list(extra) or None)
    again = Request(formula, table, None, ModelOptions(), roles, {}, (f"`{time}` {ROW_NUMBER}",))
    _confirm(model, build_model(again), name)
    return again


def _time_of(model: Model, table: pd.DataFrame) -> Any:
    """The name of the column that holds the model's time, or else its values."""
    name = str(model.sample.time)
    return name if name in table else model.sample.covariates.to_columns()[name]


def _has_usual_zeros(model: ZerosModel) -> bool:
    is_same = np.array_equal(model.zero_design.raw, model.design.raw)
    return is_same and type(model.link).__name__ == "Logit"


def _options_of(model: Model, name: str) -> ModelOptions:
    """Those with which a formula gives this model."""
    if model.traits.is_instrumented:
        return ModelOptions()
    if isinstance(model, ZerosModel) and not (model.is_hurdle and model.is_dispersed):
        columns = np.hstack([model.design.raw, model.zero_design.raw])
        if orthonormalize(columns)[0].shape != orthonormalize(model.design.raw)[0].shape:
            raise Refusal(
                f"This {name}'s zero equation has terms of its own, and `repair` gives both "
                "equations the same. Pass a formula with all the terms, and its data."
            )
        inflated = "zinb" if model.is_dispersed else "zip"
        return ModelOptions(family="hurdle" if model.is_hurdle else inflated)
    if isinstance(model, IndexModel) and model.is_glm:
        if (family := name_of(model.distribution)) is None:
            kind, link = type(model.distribution).__name__, type(model.distribution.link).__name__
            raise Refusal(f"`repair` does not cover the {kind} family with the {link} link.")
        return ModelOptions(family=family)
    if isinstance(model, QuantileModel):
        return ModelOptions(family="quantile", quantile=model.quantile)
    if isinstance(model, OrderedModel):
        return ModelOptions(family=f"ordered_{model.link}")
    if isinstance(model, CoxModel | MultinomialModel):
        return ModelOptions(family="cox" if isinstance(model, CoxModel) else "multinomial")
    is_plain_beta = isinstance(model, BetaModel) and len(model.precision.names) == 1
    if is_plain_beta and type(model.link).__name__ == "Logit":  # type: ignore[attr-defined]
        return ModelOptions(family="beta")
    raise Refusal(f"`repair` covers such a model as a formula with its data, not this {name} fit.")


def _as_survival(record: Record, model: CoxModel, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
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


def _factors_of(model: Any) -> list[Any]:
    return [model.stratum] if isinstance(model, CoxModel) else list(model.factors.T)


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
    # Absorbed effects, thresholds and a baseline hazard stand for an intercept.
    centring = not isinstance(fitted, IndexModel) or fitted.effects is not None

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
