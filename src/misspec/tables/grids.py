"""Delimited text and spreadsheets as grids of strings, indexed by row number from 1."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from misspec.errors import InputError, listing, suggestion
from misspec.tables.options import ReadOptions, spelled

# The comma comes last, since it is the likeliest to appear for another reason.
DELIMITERS = ("\t", ";", "|", ",")
SNIFFED_ROWS, SNIFFED_CHARACTERS = 300, 2_000_000
SPARE_COLUMNS = 2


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
    # A value that is merged down its rows holds for them all. One merged across is a title.
    for top, bottom, column in _merged_down(raw, chosen[0]):
        if top < len(grid) and column < grid.shape[1]:
            grid.iloc[top:bottom, column] = grid.iloc[top, column]
    return grid.set_axis(range(1, len(grid) + 1))


def _merged_down(raw: bytes, sheet: str) -> list[tuple[int, int, int]]:
    """Each block's first row, the row after its last, and its first column, from 0."""
    if not raw.startswith(b"PK"):
        import xlrd

        book = xlrd.open_workbook(file_contents=raw, formatting_info=True)
        return [block[:3] for block in book.sheet_by_name(sheet).merged_cells]
    # Only a second, slower reading shows them, so it is skipped where there are none.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not any(b"mergeCell " in archive.read(name) for name in archive.namelist()):
            return []
    import openpyxl

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        blocks = openpyxl.load_workbook(io.BytesIO(raw))[sheet].merged_cells.ranges
    return [(block.min_row - 1, block.max_row, block.min_col - 1) for block in blocks]


def cell_text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    # An exponent marks a stored number, whose point can never be a thousands separator.
    text = str(cell)
    return text + "e0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
