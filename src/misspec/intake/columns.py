"""A data frame's columns as a model will see them, and what the user should know of that."""

from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import Ambiguous, InputError, listing
from misspec.formula_code import quoted
from misspec.numerics.arrays import Floats
from misspec.tables.cells import type_columns
from misspec.tables.options import ReadOptions
from misspec.tables.words import MISSING, refuse_stray_words

# More levels than this are worth a remark, and so are numerals that became levels.
MANY_LEVELS = 12


def is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "fiub"


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """As `frame.assign`, which cannot take a column named self."""
    frame = frame.assign()
    for name, values in columns.items():
        frame[name] = values
    return frame


def match_case(data: pd.DataFrame, names: Iterable[str]) -> dict[str, str]:
    """New names for the columns that were named in another case, where only one can be meant."""
    wanted = dict.fromkeys(names)
    renames = {}
    for name in (name for name in wanted if name not in data.columns):
        matches = [column for column in data.columns if column.casefold() == name.casefold()]
        if len(matches) == 1 and matches[0] not in wanted:
            renames[matches[0]] = name
    return renames


def renaming_notes(renames: dict[str, str]) -> list[str]:
    pairs = ", ".join(f"{new!r} is {old!r}" for old, new in renames.items())
    return [f"Names were matched to columns in another case: {pairs}."] if renames else []


def retyped(name: str, values: pd.Series, any_kind: bool = False) -> tuple[pd.Series, list[str]]:
    """Numbers and dates that are held as text or objects, as what they are; and notes.

    Unless `any_kind`, those that could well be a factor's labels stay as they are.
    """
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp(), []
    if values.dtype.kind in "fiubmM" or isinstance(values.dtype, pd.CategoricalDtype):
        return values, []
    held = pd.api.types.infer_dtype(values)
    if held in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values, utc=True).dt.tz_localize(None), []
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values), []
    if held not in ("string", "mixed", "mixed-integer"):
        return values, []
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise InputError(f"The column {name!r} holds lists or tables, not single values.") from None
    cells = pd.Series([str(cell).strip() for cell in distinct], dtype=str)
    cells.index = pd.Index(np.unique(codes, return_index=True)[1][-len(cells) :] + 1)
    options = ReadOptions(numeric=[name] if any_kind else [])
    columns, problems = type_columns({name: cells}, options, point_is_usual=True)
    if isinstance(problems.get(name), Ambiguous) and (any_kind or len(cells) > MANY_LEVELS):
        raise problems[name]
    typed = columns[name].reset_index(drop=True)
    known = typed.dropna()
    if typed.dtype.kind == "M" and (any_kind or len(known) > MANY_LEVELS):
        kind = "dates"
    # Whole numbers may be labels, as of firms, unless there are too many for that.
    elif typed.dtype.kind == "f" and (
        any_kind or (known % 1).any() or held != "string" or len(known) > len(values) / 2
    ):
        kind = "numbers"
    else:
        return values, []
    converted = typed.reindex(codes).set_axis(values.index)
    return converted, [
        f"{name!r} is held as text, and was read as {kind}. For a factor, write C({quoted(name)})."
    ]


def as_time(name: str, values: pd.Series) -> Floats:
    """Numbers, or days since the first date."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        is_ranked = values.cat.ordered and values.cat.categories.dtype.kind not in "fiuM"
        values = values.cat.codes if is_ranked else values.astype(values.cat.categories.dtype)
    if values.dtype.kind not in "fiumM":
        values = retyped(name, values, any_kind=True)[0]
    if values.dtype.kind in "mM":
        values = (values - values.min()) / pd.Timedelta(days=1)
    if values.dtype.kind not in "fiu":
        raise InputError(f"`time` must hold numbers or dates, not {listing(values.unique(), 3)}.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def for_formula(frame: pd.DataFrame, forced: Container[str], row: np.ndarray) -> pd.DataFrame:
    """Plain NumPy numbers, dates as days, and factors without unused levels."""
    changed = {}
    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            changed[name] = values.cat.remove_unused_categories()
        elif values.dtype.kind in "mM":
            if name not in forced:
                changed[name] = (values - values.min()) / pd.Timedelta(days=1)
        elif not is_numeric(values):
            if name not in forced:
                refuse_stray_words(str(name), values, row)
            changed[name] = values.astype(str).astype("category")
        elif values.dtype != np.float64 and name not in forced:
            # Integers overflow silently in products and powers.
            changed[name] = values.astype(bool if values.dtype.kind == "b" else float)
    if not changed:
        return frame
    return pd.DataFrame({name: changed.get(name, frame[name]) for name in frame}, copy=False)


def filled(name: str, values: pd.Series) -> dict[str, pd.Series]:
    """A gap that the user's pipeline fills is part of its model."""
    if not values.hasnans:
        return {name: values}
    if values.dtype.kind not in "fiubmM":
        return {name: values.astype(object).fillna("(missing)")}
    values = values.astype(float) if is_numeric(values) else values
    return {name: values.fillna(values.median()), f"{name} is missing": values.isna()}


def factor_notes(name: str, levels: tuple[str, ...]) -> Iterator[str]:
    """Notes on a column that became a factor without being asked to."""
    are_numerals = all(level.lstrip("-").replace(".", "", 1).isdecimal() for level in levels)
    if are_numerals and len(levels) > 2:
        yield (
            f"{name!r} is held as text or labels, so it is a factor with {len(levels)} levels. "
            "If it is a quantity, convert it to numbers."
        )
    elif len(levels) > MANY_LEVELS:
        yield f"{name!r} is a factor with {len(levels)} levels, such as {levels[0]!r}."
    if absent := [level for level in levels if level.strip().lower() in MISSING]:
        yield f"In {name!r}, {absent[0]!r} is a level of the factor, not a missing value."
