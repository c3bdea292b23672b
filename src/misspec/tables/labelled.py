"""Stata, SPSS and SAS files, whose numbers may carry labels."""

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, listing
from misspec.tables.layout import clean_name
from misspec.tables.limits import check_cells
from misspec.tables.options import ReadOptions, spelled
from misspec.tables.words import is_declared_missing

# A format shows in how the file starts, or else in how it is named. The names are pyreadstat's.
BY_START = {
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
BY_SUFFIX = {".dta": "dta", ".por": "por"}
# A number with such a display format is a date: so many seconds of each unit since that origin.
# Durations and times of day stay numbers.
_SAS = (
    (r"DATETIME|[EB]8601D[TZN]|IS8601D[TZN]|DATEAMPM|MDYAMPM", "1960-01-01", 1),
    (
        r"DATE(?!TIME|AMPM)|DDMMYY|MMDDYY|YYMM|MONYY|WEEKDAT|WORDDAT|(?:E|B|IS)8601DA",
        "1960-01-01",
        86_400,
    ),
)
_SPSS = ((r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR", "1582-10-14", 1),)
_STATA = ((r"%-?t[cC]", "1960-01-01", 1e-3), (r"%-?t?d", "1960-01-01", 86_400))
CALENDARS: dict[str, Any] = {
    "dta": _STATA,
    "sav": _SPSS,
    "por": _SPSS,
    "xport": _SAS,
    "sas7bdat": _SAS,
}
# A date lies within about 8,000 years of its origin. A larger number marks a missing one.
LAST_SECOND = 2.5e11


def labelled_format(raw: bytes, name: str) -> str | None:
    marked = (kind for start, kind in BY_START.items() if raw.startswith(start))
    return next(marked, BY_SUFFIX.get(Path(name.lower()).suffix))


def read_labelled(
    raw: bytes, kind: str, options: ReadOptions
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and a remark for each column whose labels bear on its meaning."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    given = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(raw)
        try:
            header = read(str(path), metadataonly=True, **given)[1]
            check_cells(header.number_rows or 0, header.number_columns)
            frame, facts = read(str(path), disable_datetime_conversion=True, **given)
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            advice = f"If its text is in another code page, use {spelled('encoding', 'utf-8')}."
            raise InputError(
                f"The file is damaged, or cannot be decoded: {error}. {advice}"
            ) from None
    for name, display in facts.original_variable_types.items():
        for pattern, origin, unit in CALENDARS[kind]:
            if re.match(pattern, display or "") and frame[name].dtype.kind in "fiu":
                frame[name] = _as_dates(frame[name], origin, unit)
    for name in (name for name in frame if frame[name].dtype.kind not in "fiumM"):
        # These formats have no other way to say that a text is missing.
        frame[name] = frame[name].where(frame[name] != "")
    remarks = {}
    for name, labels in facts.variable_value_labels.items():
        frame[name], remark = with_labels(clean_name(name), frame[name], labels, options)
        if remark:
            remarks[clean_name(name)] = remark
    return frame, remarks


def _as_dates(numbers: pd.Series, origin: str, unit: float) -> Any:
    seconds = (numbers * unit).where((numbers * unit).abs() < LAST_SECOND)
    return np.datetime64(origin, "ms") + (1000 * seconds).round().to_numpy().astype("m8[ms]")


def with_labels(
    name: str, values: pd.Series, labels: dict[Any, str], options: ReadOptions
) -> tuple[pd.Series, str]:
    """A factor if every value has a label. Otherwise the labels only annotate some numbers."""
    codes = pd.Series(values.dropna().unique()).sort_values()
    absent = is_declared_missing(codes.astype(str), options.missing)
    absent = absent | is_declared_missing(codes.map(labels).fillna("").astype(str), options.missing)
    values, codes = values.where(~values.isin(codes[absent])), codes[~absent]
    labelled = [code for code in codes if code in labels]
    if not labelled or (name in options.numeric and values.dtype.kind in "fiu"):
        return values, ""
    if len(labelled) < len(codes):
        examples = listing((f"{code} = {labels[code]}" for code in labelled), 4)
        return values, (
            f"{name!r} was read without its labels ({examples}). If one marks a missing value, "
            f"use {spelled('missing', repr(labels[labelled[0]]))}."
        )
    uses = Counter(labels[code] for code in codes)
    levels = {c: labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({c})" for c in codes}
    factor = pd.Series(
        pd.Categorical(values.map(levels), list(levels.values()), ordered=True), values.index
    )
    remark = (
        f"Every value of {name!r} has a label, so it is a factor with {len(levels)} levels. "
        f"For its numbers, use {spelled('numeric', repr(name))}."
    )
    return factor, remark if len(levels) > 2 else ""
