"""Large delimited files: the layout from a sample, and the cells from pyarrow.

Whatever could come out otherwise than on the careful path is left to it: a column, or the file.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from misspec.errors import InputError
from misspec.tables.cells import HEAD_ROWS, rules_out_comma
from misspec.tables.grids import SNIFFED_CHARACTERS, SNIFFED_ROWS, delimited_grid
from misspec.tables.layout import (
    MAX_FOOTER_ROWS,
    SPACES,
    UNNAMED,
    clean_name,
    find_table,
    without_footer,
)
from misspec.tables.options import ReadOptions
from misspec.tables.words import MISSING

SMALLEST_BYTES = 200_000
ABSENT = pa.array(sorted({s for word in MISSING for s in (word, word.upper())} | {"NaN"}))
# The two parsers, or the decoding before one of them, treat these differently.
TROUBLE = '[\\x00\\x1a\\r\\n\ufeff]|^ +"'


@dataclass(frozen=True)
class Quick:
    """`frame` has numbers, and strings in the `text` columns, under the file's row numbers."""

    frame: pd.DataFrame
    text: list[str]
    notes: list[str]
    delimiter: str
    # Whether some column of numbers shows that the decimal mark is a point.
    has_points: bool


def read_quickly(raw: bytes, options: ReadOptions, names: set[str]) -> Quick | None:
    if len(raw) < SMALLEST_BYTES or options.encoding:
        return None
    try:
        return _read(raw, options, names)
    except (InputError, UnicodeError, pa.ArrowException):
        return None


def _read(raw: bytes, options: ReadOptions, names: set[str]) -> Quick | None:
    lines = raw[:SNIFFED_CHARACTERS].split(b"\n", 2 * SNIFFED_ROWS)[:-1]
    head = b"\n".join(lines).decode("utf-8-sig")
    if "\0" in head or "\ufeff" in head:
        return None
    grid, delimiter = delimited_grid(head, options)
    sample, notes, top = find_table(grid, options, names)
    is_sniffed = len(sample) >= SNIFFED_ROWS or len(lines) < 2 * SNIFFED_ROWS
    if set(notes) - {UNNAMED} or delimiter == " " or not is_sniffed:
        return None
    table = csv.read_csv(
        pa.py_buffer(raw),
        csv.ReadOptions(skip_rows=top - 1, autogenerate_column_names=True, block_size=2**22),
        csv.ParseOptions(
            delimiter=delimiter, newlines_in_values=b'"' in raw, ignore_empty_lines=False
        ),
        csv.ConvertOptions(column_types={f"f{j}": pa.string() for j in range(grid.shape[1])}),
    )
    if table.num_columns > grid.shape[1]:
        return None
    header, body = [clean_name(column[0].as_py()) for column in table.columns], table.slice(1)
    named = [name for name in header if name]
    is_usual = named == list(sample.columns) and all(header[1:]) and len(set(named)) == len(named)
    if not is_usual or len(named) < 2:
        return None

    filled = _filled_rows(body)
    body = body if filled.all() else body.filter(filled)
    rows = pd.Index(top + 1 + np.flatnonzero(filled))
    last = pd.DataFrame(
        {j: _strings(c[-MAX_FOOTER_ROWS - 2 :]) for j, c in enumerate(body.columns)}
    )
    if without_footer(last)[1] or (not header[0]) != bool(notes):
        return None

    def typed(name: str, cells: pa.ChunkedArray) -> tuple[np.ndarray, bool] | None:
        is_free = (
            name and name not in options.text and not options.missing and options.decimal != ","
        )
        # A number under a header that is one too could be that header again.
        return _numbers(cells) if is_free and name.strip("0123456789.,+-eE") else None

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        numbers = list(pool.map(typed, header, body.columns))
    columns, text = {}, []
    for name, cells, found in zip(header, body.columns, numbers, strict=True):
        if found is None and pc.any(pc.match_substring_regex(pc.unique(cells), TROUBLE)).as_py():
            return None
        if name:
            columns[name] = _strings(cells).array if found is None else found[0]
            text += [name] * (found is None)
    frame = pd.DataFrame(columns, index=rows, copy=False)
    if len(text) == len(named) and (frame[text[0]].map(clean_name) == text[0]).any():
        return None
    return Quick(frame, text, notes, delimiter, any(found and found[1] for found in numbers))


def _strings(cells: pa.ChunkedArray) -> pd.Series:
    return pc.utf8_trim(cells, SPACES).to_pandas().astype(str)


def _filled_rows(body: pa.Table) -> np.ndarray:
    filled = np.zeros(len(body), dtype=bool)
    for cells in body.columns:
        filled |= pc.not_equal(pc.utf8_trim(cells, SPACES), "").to_numpy()
        if filled.all():
            break
    return filled


def _numbers(cells: pa.ChunkedArray) -> tuple[np.ndarray, bool] | None:
    """If every cell is a plain number or missing: the numbers, and whether they have a point."""
    head = cells[:HEAD_ROWS].filter(pc.invert(pc.is_in(cells[:HEAD_ROWS], ABSENT)))
    try:
        pc.cast(head, pa.float64())
        has_point = rules_out_comma(_strings(head))
        try:
            values = pc.cast(cells, pa.float64())
        except pa.ArrowInvalid:
            cells = pc.if_else(pc.is_in(cells, ABSENT), None, cells)
            values = pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        return None
    if not pc.all(pc.is_finite(values)).as_py():
        cells = pc.if_else(pc.is_in(cells, ABSENT), None, cells)
        if not pc.all(pc.is_finite(pc.cast(cells, pa.float64()))).as_py():
            return None
    # Otherwise only whole numbers read the same under either decimal mark.
    if not has_point and not pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))).as_py():
        return None
    return values.to_numpy(), has_point
