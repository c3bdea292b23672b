"""The columns that place the rows on a map: those declared, or those whose names give them away."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from misspec.dependence.places import Places
from misspec.errors import InputError, listing
from misspec.numerics.arrays import Floats, Ints

LONGITUDE, LATITUDE = r"lon|long|lng|longitude", r"lat|latitude"
EAST = r"east|easting|(utm|coord|coords|coordinate|proj) ?x|x ?(utm|coord|coordinate|km)"
NORTH = r"north|northing|(utm|coord|coords|coordinate|proj) ?y|y ?(utm|coord|coordinate|km)"
# A column with fewer values, such as a dummy for the north, is no coordinate.
FEWEST_VALUES = 5


def declared_places(columns: Mapping[str, Floats]) -> Places:
    """They are longitude and latitude if they are named so, in either order."""
    if len(columns) != 2:
        raise InputError(f"`coordinates` takes two columns, east and north, not {len(columns)}.")
    names = _named(columns, LONGITUDE, LATITUDE)
    one, other = names or columns
    places = Places((one, other), np.column_stack([columns[one], columns[other]]), bool(names))
    if names and not _is_on_the_globe(places.values):
        raise InputError(
            f"{listing(names)} are named as longitude and latitude, but lie beyond 360 or 90 "
            "degrees. Swap them or mend them; if they are plane units, rename them."
        )
    return places


def is_coordinate(name: str) -> bool:
    return bool(re.search(rf"\b({LONGITUDE}|{LATITUDE}|{EAST}|{NORTH})\b", _words(name)))


def _words(name: str) -> str:
    return re.sub(r"[^A-Za-z]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()


def obvious_names(data: pd.DataFrame) -> tuple[str, str] | None:
    return _named(data, LONGITUDE, LATITUDE) or _named(data, EAST, NORTH)


def obvious_places(data: pd.DataFrame, rows: Ints) -> Places | None:
    """A place may be missing."""
    names = obvious_names(data)
    if names is None or not data.columns.is_unique:
        return None
    numbers = [
        pd.to_numeric(data[name].iloc[rows].astype(object), errors="coerce") for name in names
    ]
    if min(column.nunique() for column in numbers) < FEWEST_VALUES:
        return None
    values = np.array(numbers, dtype=float).T
    in_degrees = names == _named(data, LONGITUDE, LATITUDE)
    return Places(names, values, in_degrees and _is_on_the_globe(values))


def _named(columns: Mapping[str, Floats] | pd.DataFrame, *patterns: str) -> tuple[str, str] | None:
    """The first name that has each pattern among its words."""
    words = {str(name): _words(str(name)) for name in columns}
    one, other = (
        min((n for n in words if re.search(rf"\b({p})\b", words[n])), key=len, default=None)
        for p in patterns
    )
    return (one, other) if one and other and one != other else None


def _is_on_the_globe(values: Floats) -> bool:
    return not (np.abs(values) > (360, 90)).any()
