"""Large delimited files: the layout from a sample, and the cells from pyarrow.

Whatever could come out otherwise than on the careful path is left to it: a column, or the file.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from mmap import mmap

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from misspec.errors import InputError
from misspec.numerics.arrays import Flags
from misspec.tables.cells import CODE, HEAD_ROWS, LONG, PLAIN, rules_out_comma
from misspec.tables.declared import LONG_ID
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
# A block and its parsed cells stay in the cache, unless it would then hold too few rows.
BLOCK_BYTES, BLOCK_BYTES_PER_COLUMN = (2**19, 2**24), 2**13
# These are enough to find the header, and any row of units under it.
LAYOUT_ROWS = 130
POINTS, NUMERALS = pa.float64(), "0123456789.,+-eE"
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
    # Some column of numbers may show that the decimal mark is a point.
    has_points: bool


def read_quickly(raw: bytes | mmap, options: ReadOptions, names: set[str]) -> Quick | None:
    if len(raw) < SMALLEST_BYTES or options.encoding:
        return None
    try:
        return _read(raw, options, names)
    except (InputError, UnicodeError, pa.ArrowException):
        return None


def _read(raw: bytes | mmap, options: ReadOptions, names: set[str]) -> Quick | None:
    lines = raw[:SNIFFED_CHARACTERS].split(b"\n", 2 * SNIFFED_ROWS)[:-1]
    head = b"\n".join(lines).decode("utf-8-sig")
    if "\0" in head or "\ufeff" in head:
        return None
    grid, delimiter = delimited_grid(head, options)
    first, notes, top = find_table(grid.head(LAYOUT_ROWS), options, names)
    is_sniffed = (
        sum(len(line) > 1 for line in lines) > SNIFFED_ROWS or len(lines) < 2 * SNIFFED_ROWS
    )
    if set(notes) - {UNNAMED} or delimiter == " " or not delimiter.isascii() or not is_sniffed:
        return None
    # pyarrow skips lines, not rows, so a header must not span several.
    if grid.head(top).map(lambda cell: "\n" in str(cell)).any(axis=None):
        return None
    parser = _Parser(raw, delimiter, grid.shape[1])
    sample = parser.parse(top - 1, {}, len(b"\n".join(lines)))
    header = [clean_name(column[0].as_py()) for column in sample.columns]
    named = [name for name in header if name]
    is_usual = named == list(first.columns) and all(header[1:]) and len(set(named)) == len(named)
    if not is_usual or len(named) < 2 or (not header[0]) != bool(notes):
        return None

    # A number under a header that is one too could be that header again.
    is_free = not options.missing and options.decimal != ","
    free = [
        j for j, n in enumerate(header) if is_free and n.strip(NUMERALS) and n not in options.text
    ]
    kinds = {j: kind for j in free if (kind := _kind(sample[j][1:]))}
    body, filled = parser.body(top, kinds, len(b"\n".join(lines[:top])))
    last = body.slice(max(len(body) - MAX_FOOTER_ROWS - 2, 0))
    if len(body.columns) != len(header) or without_footer(_as_text(last))[1]:
        return None

    columns, text = {}, []
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        found = pool.map(_numbers, body.columns, map(kinds.get, range(len(header))))
        for name, cells, numbers in zip(header, body.columns, found, strict=True):
            if numbers is not None and cells.type != POINTS and _has_long_ids(numbers):
                return None
            distinct = pc.unique(cells) if numbers is None else pa.array([], pa.string())
            if pc.any(pc.match_substring_regex(distinct, TROUBLE)).as_py():
                return None
            if name:
                columns[name] = _strings(cells).array if numbers is None else numbers
                text += [name] if numbers is None else []
    rows = pd.Index(top + 1 + np.flatnonzero(filled))
    frame = pd.DataFrame(columns, index=rows, copy=False)
    if len(text) == len(named) and (frame[text[0]].map(clean_name) == text[0]).any():
        return None
    has_points = any(kind == POINTS and header[j] not in text for j, kind in kinds.items())
    return Quick(frame, text, notes, delimiter, has_points)


@dataclass(frozen=True)
class _Parser:
    raw: bytes | mmap
    delimiter: str
    width: int

    def parse(
        self, skipped: int, kinds: dict[int, pa.DataType], size: int | None = None
    ) -> pa.Table:
        types = {f"f{j}": kinds.get(j, pa.string()) for j in range(self.width)}
        has_quotes = self.raw.find(b'"', 0, size or len(self.raw)) >= 0
        block = int(np.clip(self.width * BLOCK_BYTES_PER_COLUMN, *BLOCK_BYTES))
        return csv.read_csv(
            pa.py_buffer(self.raw)[:size],
            csv.ReadOptions(skip_rows=skipped, autogenerate_column_names=True, block_size=block),
            csv.ParseOptions(
                delimiter=self.delimiter,
                quote_char=has_quotes and '"',
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(column_types=types, null_values=ABSENT.to_pylist()),
        )

    def body(self, top: int, kinds: dict[int, pa.DataType], start: int) -> tuple[pa.Table, Flags]:
        """The rows that are not empty, and which those are. `start` is their first byte.

        Numbers are parsed at once if all goes well. Otherwise every cell is first a string.
        """
        # pyarrow would take 0x10 for a whole number.
        has_whole = any(kind != POINTS for kind in kinds.values())
        has_x = has_whole and any(self.raw.find(letter, start) >= 0 for letter in (b"x", b"X"))
        with suppress(pa.ArrowInvalid):
            body = self.parse(top, {j: k for j, k in kinds.items() if k == POINTS or not has_x})
            floats = (cells for cells in body.columns if cells.type == POINTS)
            # Once parsed, a row of NA cannot be told from an empty one.
            if (filled := _filled_rows(body)).all() and all(map(_is_finite, floats)):
                return body, filled
        filled = _filled_rows(body := self.parse(top, {}))
        return body.filter(filled), filled


def _has_long_ids(numbers: np.ndarray) -> bool:
    return bool(np.fmax.reduce(np.abs(numbers), initial=0) >= LONG_ID)


def _strings(cells: pa.ChunkedArray) -> pd.Series:
    return pc.utf8_trim(cells, SPACES).to_pandas().astype(str)


def _as_text(rows: pa.Table) -> pd.DataFrame:
    cells = (pc.fill_null(pc.cast(column, pa.string()), "") for column in rows.columns)
    return pd.DataFrame(dict(enumerate(map(_strings, cells))))


def _filled_rows(body: pa.Table) -> Flags:
    filled = np.zeros(len(body), dtype=bool)
    for cells in body.columns:
        is_text = cells.type == pa.string()
        filled |= (
            pc.not_equal(pc.utf8_trim(cells, SPACES), "") if is_text else pc.is_valid(cells)
        ).to_numpy()
        if filled.all():
            break
    return filled


def _is_finite(values: pa.ChunkedArray) -> bool:
    return pc.all(pc.is_finite(values), min_count=0).as_py()


def _present(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    # With one null in place of an array of them, pyarrow 17 garbles a slice.
    return pc.if_else(pc.is_in(cells, ABSENT), pa.nulls(len(cells), cells.type), cells)


def _is_whole(cells: pa.ChunkedArray) -> bool:
    """Only such numbers read the same under either decimal mark."""
    return pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")), min_count=0).as_py()


def _kind(sample: pa.ChunkedArray) -> pa.DataType | None:
    """Whether a column starts with plain numbers: with decimal points, or whole."""
    present = pc.drop_null(_present(sample[:HEAD_ROWS]))
    if pc.any(pc.match_substring_regex(present, f"^(?:{CODE}|{LONG})$")).as_py():
        return None
    if _is_whole(present):
        return pa.int64()
    is_plain = pc.all(pc.match_substring_regex(present, f"^{PLAIN}$")).as_py()
    return POINTS if is_plain and rules_out_comma(present) else None


def _numbers(cells: pa.ChunkedArray, kind: pa.DataType | None) -> np.ndarray | None:
    """The numbers, if every cell is a plain number of that kind, or missing."""
    if kind is None:
        return None
    if cells.type != pa.string():
        return cells.to_numpy().astype(float, copy=False)
    try:
        values = pc.cast(cells := _present(cells), POINTS)
    except pa.ArrowInvalid:
        return None
    return (
        values.to_numpy() if _is_finite(values) and (kind == POINTS or _is_whole(cells)) else None
    )
