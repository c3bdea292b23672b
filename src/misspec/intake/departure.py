"""A departure that the user writes, as a number for each of a model's rows."""

from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.formula_code import Code
from misspec.intake.columns import retyped
from misspec.intake.formula.expressions import evaluate_code, tree_of, usage_in
from misspec.intake.formula.names import resolve_names
from misspec.intake.preparing import prepared
from misspec.intake.request import Request
from misspec.intake.rows import as_frame, column_of
from misspec.models.covariates import Variable
from misspec.models.fit import Sample
from misspec.numerics.arrays import Floats


def departure_values(code: Any, request: Request, sample: Sample) -> Floats:
    """It may name the model's covariates and, beside a formula, any column of the table."""
    if not isinstance(code, str):
        raise InputError(f"Write the departure as text, such as '0.2 * age * dose', not {code!r}.")
    tree = tree_of(Code.read(code))
    usage = usage_in(tree)
    frame = pd.DataFrame({v.name: _values(v) for v in sample.covariates.variables})
    if isinstance(request.model, str):
        table = as_frame(prepared(request).data)
        for name in (name for name in usage.names if name in table.columns):
            frame[name] = retyped(name, column_of(table, name).iloc[sample.row])[0].array
        known = [name for name in table.columns if name not in frame]
        helpers = resolve_names([usage], frame.reindex(columns=[*frame, *known]), request.context)[
            0
        ]
    else:
        helpers = resolve_names([usage], frame, request.context)[0]
    try:
        values = np.asarray(evaluate_code(tree, frame, helpers), dtype=float)
        values = np.broadcast_to(values, len(frame)).copy()
    except Exception as error:  # The user's code can raise anything.
        advice = " For a power, write **." if "^" in code else ""
        raise InputError(f"Cannot evaluate the departure {code}: {error}{advice}") from error
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"The departure {code} is missing or infinite in data row {sample.row[bad[0]] + 1} "
            f"({len(bad)} in all)."
        )
    return values


def _values(variable: Variable) -> Any:
    """A factor's levels are kept as text, which the user may know as numbers."""
    if variable.levels is None:
        return variable.values
    numbers = pd.to_numeric(pd.Series(variable.levels), errors="coerce")
    levels = numbers if numbers.notna().all() else pd.Series(variable.levels)
    return levels.to_numpy()[variable.values]
