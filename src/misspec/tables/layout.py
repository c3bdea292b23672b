"""Finding the table inside a grid: below a title, around empty rows, above a footer."""

import re
import unicodedata

import pandas as pd

from misspec.errors import InputError
from misspec.tables.grids import too_many_cells
from misspec.tables.options import ReadOptions, spelled
from misspec.tables.words import MISSING, MISSING_AMONG_NUMBERS

HEADER_SEARCH_ROWS = 60
MAX_FOOTER_ROWS = 6
MAX_UNIT_ROWS = 2
UNNAMED = "A column without a header was left out."
DRESSED_NUMBER = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")
NUMBER_LIKE = re.compile(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean)\s*:?", re.IGNORECASE)
SPACES = " \t\n\r\u00a0\u2009\u202f\u200b\u3000"


def clean_name(name: object) -> str:
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def find_table(
    grid: pd.DataFrame, options: ReadOptions, names: set[str]
) -> tuple[pd.DataFrame, list[str], int]:
    """The data rows under their column names, notes, and the header's row.

    `names` are the user's, case-folded."""
    grid = pd.DataFrame({j: grid[j].fillna("").str.strip(SPACES) for j in grid})
    filled = grid != ""
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if len(grid) < 2:
        raise InputError("The file has no rows of data under a header.")
    top = options.header_row or _header_row(grid.head(HEADER_SEARCH_ROWS), names)
    if top not in grid.index:
        raise InputError(f"Row {top} is empty or beyond the end, so it cannot be the header.")
    header, body = grid.loc[[top]].iloc[0], grid.loc[top + 1 :]
    body = body[~(body == header).all(axis=1)]
    body, notes = without_footer(body)
    body, unit_notes = _without_units(body)
    notes += unit_notes
    if body.empty:
        raise InputError(f"The file has no rows of data under its header in row {top}.")

    is_named = header != ""
    has_values = (body != "").any()
    beyond = [j for j in body if j > header.index[is_named].max() and has_values[j]]
    # R writes row names without a header cell, which shifts every name one place left.
    if len(beyond) == 1 and is_named.iloc[0] and _is_row_names(body, beyond[0]):
        header = header.shift(1, fill_value="")
        is_named = header != ""
    elif beyond:
        raise too_many_cells(int((body[beyond] != "").any(axis=1).idxmax()))
    if (has_values & ~is_named).any():
        notes.append(UNNAMED)
    table = body.loc[:, is_named]
    return table.set_axis([clean_name(name) for name in header[is_named]], axis=1), notes, top


def _is_row_names(body: pd.DataFrame, last: int) -> bool:
    first = body.iloc[:, 0]
    counts_up = first.str.fullmatch(r"\d+").all() and first.astype(float).is_monotonic_increasing
    return bool((body[last] != "").mean() > 0.5 and first.is_unique and counts_up)


def _header_row(head: pd.DataFrame, names: set[str]) -> int:
    rows = {
        int(number): [clean_name(cell) for cell in cells if cell]
        for number, cells in zip(head.index, head.to_numpy(), strict=True)
    }
    width = sorted(map(len, rows.values()))[len(rows) // 2]
    wide = {number: cells for number, cells in rows.items() if len(cells) > width / 2}
    matches = {
        number: len(names & {cell.casefold() for cell in cells}) for number, cells in wide.items()
    }
    top = max(matches, key=lambda number: matches[number])
    if not matches[top] and all(NUMBER_LIKE.fullmatch(cell) for cell in rows[top]):
        raise InputError(
            f"Row {top} holds numbers, not column names. Add a header, "
            f"or use {spelled('header_row', 'N')}."
        )
    return top


def _without_units(body: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A row of units or descriptions under the header has words where the others have numbers."""
    notes: list[str] = []
    below = body.iloc[MAX_UNIT_ROWS : MAX_UNIT_ROWS + HEADER_SEARCH_ROWS]
    if below.empty:
        return body, notes
    filled = (below != "").sum()
    numeric = (below.map(lambda cell: bool(NUMBER_LIKE.fullmatch(cell))).sum() > 0.7 * filled) & (
        filled > 2
    )
    for _ in range(MAX_UNIT_ROWS if numeric.any() else 0):
        absent = MISSING | MISSING_AMONG_NUMBERS
        cells = [cell for cell in body.iloc[0][numeric] if cell.lower() not in absent]
        is_words = cells and not any(DRESSED_NUMBER.fullmatch(cell) for cell in cells)
        # One word in one column may be an answer, such as "refused".
        if not (is_words and (numeric.sum() > 1 or cells[0][0] in "([")):
            break
        notes.append(f"Row {body.index[0]} was read as units and left out.")
        body = body.iloc[1:]
    return body, notes


def without_footer(body: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A closing remark or a row of totals is no observation."""
    notes = []
    for _ in range(min(MAX_FOOTER_ROWS, len(body) - 2)):
        last = body.iloc[-1][body.iloc[-1] != ""]
        text = last.iloc[0]
        is_remark = len(last) == 1 and body.shape[1] > 1 and not NUMBER_LIKE.fullmatch(text)
        is_unique = (body[last.index[0]] == text).sum() == 1
        if not (is_unique and (is_remark or TOTAL.fullmatch(text))):
            break
        notes.append(f"Row {body.index[-1]} was read as a footer and left out.")
        body = body.iloc[:-1]
    return body, notes
