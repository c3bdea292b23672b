"""A model from the arrays that another package fitted, confirmed by that package's residuals."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.confirm import described, remarked
from misspec.intake.fitted_rows import FittedRows, alignments
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame
from misspec.intake.tracing import Traced
from misspec.models.base import Model
from misspec.models.choice import model_for
from misspec.models.design import Design
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.models.whitened import Precision, WhitenedModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, take

# Packages stop demeaning at about 1e-6, and their Poisson iterations sooner.
RESIDUAL_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Arrays:
    description: str
    outcome: Floats
    design: pd.DataFrame
    roles: Roles
    residual: Floats
    # These say where the fitted rows are in the user's table, and its length.
    labels: pd.Index | None
    positions: Ints
    total: int
    # By default they are the instruments, or else the design.
    covariates: pd.DataFrame | Traced | None = None
    instruments: pd.DataFrame | None = None
    # Names are looked up in the package's own copy of the fitted rows.
    table: pd.DataFrame | None = None
    options: ModelOptions = field(default_factory=ModelOptions)
    term_place: str = ""
    # A model with a working covariance has that, and the θ that goes with it.
    whitening: tuple[Precision, Floats] | None = None


def from_arrays(arrays: Arrays, request: Request) -> Model:
    chosen = _rows(arrays, request.data).select(arrays.roles, request.roles)
    rows = chosen.row if chosen.n_dropped else ALL_ROWS
    traced = _traced(arrays)
    sample = chosen.sample(
        {name: values[rows] for name, values in traced.columns.items()}, traced.codes
    )
    sample = replace(sample, row=arrays.positions[rows], n_dropped=arrays.total - len(chosen.row))

    def design(columns: pd.DataFrame) -> Design:
        return Design(take(columns.to_numpy(dtype=float), rows), list(columns.columns))

    regression = Regression(
        sample,
        "",
        design(arrays.design),
        arrays.outcome[rows, None],
        "the outcome",
        chosen.offset,
        None if arrays.instruments is None else design(arrays.instruments),
        chosen.effect_codes,
        tuple(chosen.effects),
    )
    model = model_for(regression, arrays.options)
    model = described(model, description=arrays.description, term_place=arrays.term_place)
    if arrays.whitening:
        model = whitened(model, *arrays.whitening, is_whole=rows is ALL_ROWS)
    elif request.roles.weights is not None or chosen.n_dropped:
        model = remarked(model, ["θ was estimated again, on the rows and weights given."])
    else:
        _confirm_residuals(model, pd.Series(arrays.residual, arrays.positions))
    return remarked(model, chosen=chosen, declared=traced.declared)


def whitened(mean: Any, precision: Precision, theta: Floats, is_whole: bool) -> Model:
    if not is_whole:
        raise InputError(
            "`cluster`, `weights`, `time` and `extra` need a value in every fitted row."
        )
    return WhitenedModel(mean.sample, mean.about, mean, precision, given_theta=theta)


def _traced(arrays: Arrays) -> Traced:
    columns = next(
        c for c in (arrays.covariates, arrays.instruments, arrays.design) if c is not None
    )
    if isinstance(columns, Traced):
        return columns
    traced = Traced()
    traced.add_design(
        {str(name): values.to_numpy(dtype=float) for name, values in columns.items()}, True
    )
    return traced


def _rows(arrays: Arrays, data: object) -> FittedRows:
    if data is None and arrays.table is not None:
        table = arrays.table.set_axis(arrays.positions).reindex(range(arrays.total))
        return FittedRows(table, arrays.positions, arrays.total, None)
    if data is None:
        return FittedRows(None, arrays.positions, arrays.total, arrays.labels)
    table = as_frame(data)
    for rows in alignments(table, arrays.labels, arrays.positions, arrays.total):
        shared = [name for name in arrays.design.columns if name in table.columns]
        if np.allclose(
            table[shared].iloc[rows].to_numpy(dtype=float), arrays.design[shared], rtol=1e-6
        ):
            return FittedRows(table, rows, len(table), arrays.labels)
    raise InputError("`data` does not line up with the rows that the model was fitted on.")


def _confirm_residuals(model: Model, theirs: pd.Series) -> None:
    ours = model.moments(model.estimate(ALL_ROWS)).residual
    gap = ours - theirs.loc[model.sample.row].to_numpy()
    if not np.linalg.norm(gap) <= RESIDUAL_TOLERANCE * np.linalg.norm(ours) + 1e-9:
        raise InputError(
            "The fit's data and options do not reproduce its own residuals. Either the data "
            "changed after the fit, or it uses an option that misspec does not know."
        )
