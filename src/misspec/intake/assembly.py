"""The one path from a source's record to its specification, its model and their confirmation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.columns import filled, retyped
from misspec.intake.confirm import confirmed
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.matrices import MAX_COLUMNS
from misspec.intake.locating import locate
from misspec.intake.record import Record
from misspec.intake.remarks import described
from misspec.intake.request import Request
from misspec.intake.restating import restated
from misspec.intake.rows import MAX_REPEATED_ROWS, Selection
from misspec.intake.specification import Specification
from misspec.intake.tracing import Traced, arithmetic_code, code_of
from misspec.models.base import Model
from misspec.models.choice import model_for
from misspec.models.design import Design
from misspec.models.fit import Sample
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.models.wide import is_wide
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows, take
from misspec.structure.treatments import with_treatment
from misspec.tables.partitions import is_named


@dataclass(frozen=True)
class FitSpecification(Specification):
    """One that another package has fitted."""

    record: Record
    # The model has these of the fitted rows.
    rows: Rows

    def _built(self) -> Model:
        record, chosen = self.record, self.chosen
        model = _model(record, with_treatment(self.regression))
        model = described(model, description=record.description, term_place=record.term_place)
        return confirmed(model, record, self.rows, self.request.roles, not chosen.n_dropped)

    def with_terms(self) -> Specification:
        return restated(self.request, self.record, self.model)


def assemble(record: Record, request: Request) -> FitSpecification:
    found, traced = locate(record, request.data)
    own, given = record.roles, request.roles
    if own.offset is not None and not own.offset_code:
        own = replace(own, offset_code=code_of(own.offset, found.frame))
    chosen = found.select(own, given, record.replaceable)
    copies = _copies(record.counts, chosen.row)
    rows = take(chosen.row, copies) if chosen.n_dropped or copies is not ALL_ROWS else ALL_ROWS

    def design(columns: pd.DataFrame | None) -> Any:
        if columns is None:
            return None
        return Design(take(columns.to_numpy(dtype=float), rows), list(columns.columns))

    sample = _sample(record, found, traced, chosen)
    regression = Regression(
        sample if copies is ALL_ROWS else sample.take(copies),
        record.formula,
        design(record.design),
        take(record.outcomes.to_numpy(dtype=float), rows),
        record.labelled(str(record.outcomes.columns[0])),
        take(chosen.offset, copies),
        design(record.instruments),
        take(chosen.effect_codes, copies),
        tuple(chosen.effects),
        record.categories,
        design(record.second),
        absorbed_levels=tuple(chosen.levels.values()),
    )
    notes = [*record.notes, *traced.notes]
    for role in ("weights", "cluster"):
        if getattr(own, role) is not None and getattr(given, role) is not None:
            notes.append(f"`{role}` takes the place of the fit's own.")
    shared = (
        request,
        chosen,
        regression,
        record.options,
        traced.declared,
        (*notes,),
        record.cautions,
    )
    return FitSpecification(*shared, replace(record, rows=found), rows)


def _copies(counts: Floats | None, rows: Ints) -> Rows:
    """A frequency weight stands for that many independent rows, so the rows are repeated."""
    if counts is None or (counts == 1).all():
        return ALL_ROWS
    if (counts % 1).any() or counts.sum() > MAX_REPEATED_ROWS:
        raise InputError(
            f"Frequency weights must be whole numbers that total at most {MAX_REPEATED_ROWS:,}. "
            "Give sampling or precision weights to the package as such."
        )
    return np.repeat(np.arange(len(rows)), counts[rows].astype(int))


def _sample(record: Record, found: FittedRows, traced: Traced, chosen: Selection) -> Sample:
    columns: dict[str, Any] = {}
    for name, values in traced.columns.items():
        values = values.iloc[chosen.row] if chosen.n_dropped else values
        # A formula has typed its own variables. A pipeline's inputs can be anything.
        columns |= filled(name, values if record.terms else retyped(name, values)[0])
    for name, values in _beside(record, found.frame, traced).items():
        columns[name] = values[chosen.row]
    codes = dict(traced.codes)
    for name, values in (chosen.extra | columns).items() if record.formula else ():
        codes = arithmetic_code(name, values) | codes
    n_dropped = found.total - len(chosen.row)
    sample = chosen.sample(columns, codes)
    # An id is no column that the outcome was made from.
    spare = {n: v for n, v in sample.hints.columns.items() if not is_named(n, _left_side(record))}
    hints = replace(sample.hints, columns=spare)
    return replace(sample, row=found.positions[chosen.row], n_dropped=n_dropped, hints=hints)


def _left_side(record: Record) -> str:
    return " ".join([record.formula.partition("~")[0], *map(str, record.outcomes.columns)])


def _beside(record: Record, frame: pd.DataFrame | None, traced: Traced) -> dict[str, Floats]:
    """The columns that only the second equation has, by the table's names where they are there."""
    found = {}
    for name, values in () if record.second is None else record.second.items():
        if np.ptp(values) > 1e-12 and not code_of(values, record.design):
            code = code_of(values, frame)
            while not code and name in traced.columns:
                name = f"{name}'"
            traced.codes.setdefault(str(code) or name, code)
            found[str(code) or name] = values.to_numpy()
    return found


def _model(record: Record, regression: Regression) -> Model:
    family, width = record.options.family, len(regression.design.names)
    is_selectable = record.build is None and family in ("gaussian", "logit")
    if record.estimate.is_penalised and is_selectable and is_wide(regression):
        return model_for(regression, ModelOptions(family=family, estimator="lasso"))
    if width > MAX_COLUMNS and not record.keeps_data:
        raise InputError(f"X has {width:,} columns; the limit is {MAX_COLUMNS}.")
    return record.build(regression) if record.build else model_for(regression, record.options)
