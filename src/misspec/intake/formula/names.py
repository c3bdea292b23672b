"""What each name in a formula stands for: a column, a known function, or the caller's own."""

import builtins
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from misspec.errors import unknown_column
from misspec.intake.formula.expressions import Usage
from misspec.intake.formula.spelling import R_NAMES, unknown_function

KNOWN = {**R_NAMES, "pd": pd}
TYPES = ("float", "int", "bool", "str")
# Their `log` or `C` means what ours does, but may not work on a column.
SAME_MEANING = ("math", "cmath", "patsy", "formulaic", "sympy")
# No caller's function takes the place of these, nor of those that `spelling.py` rewrites.
OWN_WORDS = ("C", "I", "Q", "precision", "nominal", "after")


def resolve_names(
    uses: list[Usage], data: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """What the formula takes from outside the data, and notes."""
    helpers: dict[str, Any] = {}
    notes = []
    for name in dict.fromkeys(name for use in uses for name in use.functions):
        own = context.get(name)
        home = str(getattr(own, "__module__", "")).partition(".")[0]
        if callable(own) and home not in SAME_MEANING and name not in OWN_WORDS:
            helpers[name] = own
            if name in TRANSFORMS and own is not TRANSFORMS[name]:
                notes.append(f"In the formula, {name}() is your own function of that name.")
        elif name in KNOWN or (callable(own) and name not in TRANSFORMS):
            helpers[name] = KNOWN.get(name, own)
        elif name not in TRANSFORMS and not hasattr(builtins, name):
            raise unknown_function(name)
    for use in uses:
        for name in (name for name in use.names if name not in data.columns):
            if use.is_lookup:
                raise unknown_column(name, data.columns)
            if name in context and not _is_per_row(context[name], len(data)):
                helpers[name] = context[name]
            elif name in KNOWN:
                helpers[name] = KNOWN[name]
            elif name not in TRANSFORMS and name not in TYPES:
                raise unknown_column(name, data.columns)
    return helpers, notes


def possible_columns(uses: list[Usage], context: Mapping[str, Any]) -> list[str]:
    """The names that can only be columns."""
    taken = (TRANSFORMS, KNOWN, TYPES, context)
    return [n for use in uses for n in use.names if use.is_lookup or not any(n in t for t in taken)]


def _is_per_row(value: Any, rows: int) -> bool:
    """Such values from outside the data would escape the row selection and the conditioning."""
    is_column = (
        isinstance(value, np.ndarray | pd.Series | list) and len(np.atleast_1d(value)) >= rows
    )
    return is_column or isinstance(value, pd.DataFrame)
