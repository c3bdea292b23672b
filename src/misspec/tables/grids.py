"""Delimited text and spreadsheets as grids of strings, indexed by row number from 1."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from math import inf
from typing import Any

import pandas as pd
from charset_normalizer import from_bytes
from charset_normalizer.utils import iana_name

from misspec.errors import InputError, listing, suggestion
from misspec.tables.options import ReadOptions, spelled

# The comma comes last, since it is the likeliest to appear for another reason.
DELIMITERS = ("\t", ";", "|", ",")
SNIFFED_ROWS, SNIFFED_CHARACTERS = 300, 2_000_000
SPARE_COLUMNS = 2
# The first that gives lines of text is taken.
ENCODINGS = ("utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be")
# UTF-8's accented letters and punctuation look like this in cp1252.
GARBLED = re.compile("Ã[\xa0-\xbf]|â€")
# A formula's cell holds this if its result was never stored.
UNCOMPUTED = "#UNCOMPUTED"
NO_RESULT = re.compile(rb'(?<!t="str")><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def decoded(raw: bytes, encoding: str | None, hint: str) -> tuple[str, list[str]]:
    """The text, and notes. `hint` is text that the user typed, such as the formula."""
    advice = f"Name its encoding: {spelled('encoding', 'cp1251')}."
    try:
        tried = [iana_name(codecs.lookup(encoding).name)] if encoding else list(ENCODINGS)
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}.") from None
    matches = from_bytes(raw, threshold=inf, cp_isolation=tried, preemptive_behaviour=False)
    # Old tools end a file with Ctrl-Z, or pad it with zeros.
    texts = {
        name: text
        for match in matches
        if "\0" not in (text := str(match).replace("\ufeff", "").rstrip("\x1a\0"))
        for name in match.could_be_from_charset
        if not name.endswith(("_le", "_be")) or "\n" in text or "\r" in text
    }
    if (found := next((name for name in (*tried, *texts) if name in texts), None)) is None:
        raise InputError(f"The file is binary, or not {encoding or 'Unicode or cp1252'}. {advice}")
    text = texts[found]
    if encoding or found != "cp1252":
        return text, []
    words = (word for word in re.findall(r"\w+", hint.lower()) if not word.isascii())
    if GARBLED.search(text):
        raise InputError("The file mixes UTF-8 with another encoding. Save it all as UTF-8.")
    for word in (word for word in words if word not in text.lower()):
        raise InputError(f"The file is not UTF-8, and as cp1252 it has no {word!r}. {advice}")
    return text, [f"The file is not UTF-8 and was read as cp1252. Do names look wrong? {advice}"]


def delimited_grid(text: str, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """The grid, and its delimiter."""
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if not text.strip():
        raise InputError("The file is empty.")
    head = text[:SNIFFED_CHARACTERS]
    delimiter = delimiter or _sniff(head)
    width = max(map(len, _records(head, delimiter)), default=1) + SPARE_COLUMNS
    try:
        grid = pd.read_csv(
            # A first line of full width tells the parser how many columns to expect.
            io.StringIO(delimiter.join(["x"] * width) + "\n" + text),
            sep=delimiter,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise too_many_cells(int(line[1]) - 1) from None
        start = re.search(r"starting at row (\d+)", str(error))
        reason = f"a quotation mark in row {start[1]} is never closed" if start else str(error)
        raise InputError(f"Cannot split the file into cells: {reason}.") from None
    return grid.set_axis(range(1, len(grid) + 1)).set_axis(range(width), axis=1), delimiter


def too_many_cells(row: int) -> InputError:
    return InputError(
        f"Row {row} has more cells than the header. Quote values that contain the delimiter, "
        f"or use {spelled('delimiter', repr(';'))}."
    )


def _records(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return list(islice((row for row in reader if "".join(row).strip()), SNIFFED_ROWS))
    except csv.Error:
        return []


def _sniff(text: str) -> str:
    """The delimiter that cuts the most rows into the same number of cells."""

    def agreement(delimiter: str) -> float:
        widths = [len(record) for record in _records(text, delimiter)]
        counts = Counter(width for width in widths if width > 1)
        if not counts:
            return 0
        return (max(counts.values()) + counts.total()) / (2 * len(widths))

    scores = {delimiter: agreement(delimiter) for delimiter in DELIMITERS}
    best = max(scores.values())
    if best < 0.5 and agreement(" ") > best:
        return " "
    return next(delimiter for delimiter in DELIMITERS if scores[delimiter] >= 0.8 * best)


def spreadsheet_grid(raw: bytes, options: ReadOptions, names: set[str]) -> pd.DataFrame:
    with warnings.catch_warnings():
        # openpyxl remarks on styles and extensions that do not affect values.
        warnings.simplefilter("ignore", UserWarning)
        sheets = pd.read_excel(
            io.BytesIO(raw), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    grids = {str(name): sheet.map(cell_text) for name, sheet in sheets.items() if sheet.size}
    if options.sheet is not None:
        if options.sheet not in grids:
            raise InputError(
                f"No sheet {options.sheet!r} has data. {suggestion(options.sheet, grids)}"
            )
        chosen = [options.sheet]
    else:
        matches = {
            name: len(
                names & {cell.strip().casefold() for cell in grid.head(50).to_numpy().ravel()}
            )
            for name, grid in grids.items()
            if len(grid) > 5 and grid.shape[1] > 1
        } or dict.fromkeys(grids, 0)
        chosen = [name for name in matches if matches[name] == max(matches.values())]
    if not chosen:
        raise InputError("The workbook is empty.")
    if len(chosen) > 1:
        raise InputError(
            f"Several sheets could hold the data: {listing(chosen)}. "
            f"Use {spelled('sheet', 'NAME')}."
        )
    grid = grids[chosen[0]].astype(str)
    merged, uncomputed = _unread(raw, chosen[0])
    # A value that is merged down its rows holds for them all. One merged across is a title.
    for top, bottom, column in merged:
        if top < len(grid) and column < grid.shape[1]:
            grid.iloc[top:bottom, column] = grid.iloc[top, column]
    for row, column in uncomputed:
        if row < len(grid) and column < grid.shape[1] and not grid.iloc[row, column]:
            grid.iloc[row, column] = UNCOMPUTED
    return grid.set_axis(range(1, len(grid) + 1))


def _unread(raw: bytes, sheet: str) -> tuple[list[tuple[int, int, int]], list[tuple[int, int]]]:
    """What pandas leaves empty, counted from 0. A merged block has its first row, the row after
    its last, and its first column. A formula with no stored result has its row and column."""
    if not raw.startswith(b"PK"):
        import xlrd

        book = xlrd.open_workbook(file_contents=raw, formatting_info=True)
        return [block[:3] for block in book.sheet_by_name(sheet).merged_cells], []
    # Only a second, slower reading shows them, so it is skipped where there are none.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [archive.read(name) for name in archive.namelist()]
    is_uncomputed = any(map(NO_RESULT.search, parts))
    if not (is_uncomputed or any(b"mergeCell " in part for part in parts)):
        return [], []
    import openpyxl

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        cells = openpyxl.load_workbook(io.BytesIO(raw))[sheet]
    merged = [(b.min_row - 1, b.max_row, b.min_col - 1) for b in cells.merged_cells.ranges]
    formulas = (c for row in cells.iter_rows() for c in row if is_uncomputed and c.data_type == "f")
    return merged, [(cell.row - 1, cell.column - 1) for cell in formulas]


def cell_text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    # An exponent marks a stored number, whose point can never be a thousands separator.
    text = str(cell)
    return text + "e0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
