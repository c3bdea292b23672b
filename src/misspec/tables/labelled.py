"""Stata, SPSS and SAS files, whose numbers may carry labels."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.errors import listing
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


def labelled_format(raw: bytes, name: str) -> str | None:
    marked = (kind for start, kind in BY_START.items() if raw.startswith(start))
    named = (kind for suffix, kind in BY_SUFFIX.items() if suffix in Path(name.lower()).suffixes)
    return next(marked, None) or next(named, None)


def read_labelled(
    raw: bytes, kind: str, options: ReadOptions
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and a remark for each column whose labels bear on its meaning."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    given = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(raw)
        header = read(str(path), metadataonly=True, **given)[1]
        check_cells(header.number_rows or 0, header.number_columns)
        frame, facts = read(str(path), dates_as_pandas_datetime=True, **given)
    remarks = {}
    for name, labels in facts.variable_value_labels.items():
        frame[name], remark = _with_labels(clean_name(name), frame[name], labels, options)
        if remark:
            remarks[clean_name(name)] = remark
    return frame, remarks


def _with_labels(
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
