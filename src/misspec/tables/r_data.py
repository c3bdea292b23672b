"""R's .rds and .RData files. A column of a class that is not known here is refused by name."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, listing
from misspec.tables.labelled import with_labels
from misspec.tables.layout import clean_name
from misspec.tables.limits import check_cells
from misspec.tables.options import ReadOptions, spelled

R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0")
# These change how R prints or indexes a vector, and not what its values mean.
PLAIN = {"ts", "AsIs", "numeric", "double", "integer", "character", "logical", "matrix", "array"}
PLAIN |= {"labelled", "haven_labelled", "vctrs_vctr", "pseries", "units", "glue"}
SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(raw: bytes, options: ReadOptions) -> tuple[list[tuple[str, Any]], dict[str, str]]:
    """Each column or its error, and the remarks on labels."""
    import rdata

    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(raw, extension=".rds" if raw[:1] == b"X" else ".rda")
    reader = _Reader(options.encoding or parsed.extra.encoding or "utf-8", options)
    is_one = parsed.object.info.type.name != "LIST"
    objects = {options.sheet or "": parsed.object} if is_one else reader.pairs(parsed.object)
    tables = {name: one for name, one in objects.items() if "data.frame" in reader.classes(one)}
    chosen = [name for name in tables if options.sheet in (None, name)]
    if len(chosen) != 1:
        advice = f" Choose with {spelled('sheet', 'NAME')}." if tables else ""
        raise InputError(f"The file holds {listing(tables) or 'no data frame'}.{advice}")
    return list(reader.columns(tables[chosen[0]])), reader.remarks


class _Reader:
    """rdata's own conversion takes every object in the file, and guesses at classes."""

    def __init__(self, encoding: str, options: ReadOptions) -> None:
        self.encoding, self.options, self.remarks = encoding, options, dict[str, str]()

    def pairs(self, node: Any) -> dict[str, Any]:
        found = {}
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            found[str(self._text(symbol.value))], node = node.value
        return found

    def classes(self, vector: Any) -> list[str]:
        return list(self._attribute(vector, "class", []))

    def columns(self, frame: Any) -> Iterator[tuple[str, Any]]:
        names = map(clean_name, self._attribute(frame, "names", []))
        check_cells(len(frame.value[0].value) if frame.value else 0, len(frame.value))
        for name, vector in zip(names, frame.value, strict=True):
            try:
                yield name, self._column(name, vector)
            except InputError as problem:
                yield name, InputError(f"The column {name!r} {problem}")

    def _text(self, cell: Any) -> Any:
        from rdata.conversion import convert_char

        with warnings.catch_warnings(action="ignore"):
            return convert_char(cell, default_encoding=self.encoding)

    def _values(self, vector: Any) -> Any:
        if (kind := vector.info.type.name) in ("LGL", "INT", "REAL"):
            return vector.value
        if kind != "STR":
            raise InputError("holds lists or other objects, not single values.")
        cells = [self._text(cell) for cell in vector.value]
        if any(isinstance(cell, bytes) for cell in cells):
            raise InputError(f"is not {self.encoding}. Use {spelled('encoding', 'cp1252')}.")
        return np.array(cells, dtype=object)

    def _attribute(self, vector: Any, name: str, otherwise: Any = None) -> Any:
        found = self.pairs(vector.attributes).get(name)
        return otherwise if found is None else self._values(found)

    def _column(self, name: str, vector: Any) -> pd.Series:
        classes, values = set(self.classes(vector)) - PLAIN, self._values(vector)
        if np.prod(self._attribute(vector, "dim", [1])[1:]) != 1:
            raise InputError("is a matrix. Give each of its columns a name of its own.")
        if classes == {"integer64"}:
            # bit64 keeps the integers' bits in a vector of doubles.
            whole = np.ma.getdata(values).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole.copy(), whole == np.iinfo(np.int64).min))
        absent, cells = np.ma.getmaskarray(values), np.ma.getdata(values)
        if "factor" in classes:
            levels = self._attribute(vector, "levels")
            labels = np.array([*levels, None])[np.where(absent, 0, cells) - 1]
            listed = [level for level in levels if level is not None]
            return pd.Series(pd.Categorical(labels, listed, ordered="ordered" in classes))
        series = (
            pd.Series(cells).astype("boolean" if cells.dtype == bool else cells.dtype).mask(absent)
        )
        if "Date" in classes or "POSIXct" in classes:
            seconds = series.astype(float) * (SECONDS["days"] if "Date" in classes else 1)
            dates = pd.Series(_as_microseconds(seconds).view("M8[us]"))
            with suppress(KeyError):
                if zone := self._attribute(vector, "tzone", [""])[0]:
                    return dates.dt.tz_localize("UTC").dt.tz_convert(zone)
            return dates
        if classes == {"difftime"}:
            # R's own models take it as a number, in its units.
            return series
        if classes:
            raise InputError(
                f"has R's class {listing(sorted(classes))}. Convert it, as with as.numeric()."
            )
        if (labels := self.pairs(vector.attributes).get("labels")) is not None:
            named = zip(self._values(labels), self._attribute(labels, "names"), strict=True)
            series, remark = with_labels(name, series, dict(named), self.options)
            self.remarks |= {name: remark} if remark else {}
        return series


def _as_microseconds(seconds: pd.Series) -> np.ndarray:
    return (1e6 * seconds.where(np.isfinite(seconds))).round().to_numpy().astype("m8[us]")
