"""From columns of strings to numbers, dates and factors."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from misspec.errors import Ambiguous, InputError
from misspec.numerics.arrays import Floats
from misspec.tables.dates import as_dates
from misspec.tables.grids import UNCOMPUTED
from misspec.tables.options import ReadOptions, spelled
from misspec.tables.words import MISSING, MISSING_AMONG_NUMBERS, is_declared_missing, truth_of

HEAD_ROWS = 1000
PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A whole number is a code if it is padded with zeros, and an id if a float may not hold it.
CODE, LONG = r"0\d+", r"-?\d{16,}"
# Thousands go in threes, or in the Indian twos. G is the separator and D the decimal mark.
STYLED = (
    r"[-+]?(?:(?:(?:\d+|[1-9]\d{0,2}(?:G\d{2,3})*G\d{3})(?:D\d*)?|D\d+)(?:e[-+]?\d+)?%?"
    r"|inf|infinity)"
)
# Each turns one way of dressing a number into the bare number.
UNDRESS = (
    (r'^(?:="(.*)"|\'(.*))$', r"\1\2"),
    ("[\\s\u00a0\u202f]*[$€£¥₹][\\s\u00a0\u202f]*", ""),
    ("[−–]", "-"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    ("(\\d)[ \u00a0\u2009\u202f'’](\\d{3})", r"\1\2"),
    ("(\\d)[ \u00a0\u2009\u202f'’](\\d{3})", r"\1\2"),
    ("[ \u00a0\u202f]%$", "%"),
)


@dataclass(frozen=True)
class _Readings:
    """A column's cells as numbers under each decimal mark; NaN where that does not work."""

    cells: pd.Series
    absent: np.ndarray
    by_mark: dict[str, Floats]

    def unreadable(self, mark: str) -> np.ndarray:
        return np.isnan(self.by_mark[mark]) & ~self.absent

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell reads."""
        return [mark for mark in self.by_mark if not self.unreadable(mark).any()]

    @property
    def is_ambiguous(self) -> bool:
        by_mark = self.by_mark
        return len(self.marks) == 2 and not np.array_equal(by_mark["."], by_mark[","], True)

    def place(self, where: np.ndarray) -> str:
        first = int(np.argmax(where))
        return f"{self.cells.iloc[first]!r} in row {self.cells.index[first]}"


def type_columns(
    columns: dict[str, pd.Series],
    options: ReadOptions,
    point_is_usual: bool,
    has_points: bool = False,
    wanted: Container[str] | None = None,
) -> tuple[dict[str, pd.Series], dict[str, InputError]]:
    """Typed columns, and for each that has none, the reason; those stay as text.

    `has_points` says that another column has decimal points. Only the `wanted` are typed.
    """
    names = [name for name in columns if wanted is None or name in wanted]
    readings = {name: _read(columns[name], options) for name in names}
    if any(reading.is_ambiguous for reading in readings.values()):
        readings |= {n: _read(cells, options) for n, cells in columns.items() if n not in readings}
    # A column that reads only one way shows the file's convention for those that read both.
    shown = {
        r.marks[0] for name, r in readings.items() if len(r.marks) == 1 and name not in options.text
    }
    shown |= {"."} if has_points else set()
    convention = options.decimal or (shown.pop() if len(shown) == 1 else None)
    typed, problems = {}, {}
    for name, reading in zip(names, readings.values(), strict=False):
        try:
            if name in options.text:
                typed[name] = _factor(reading, options)
            else:
                typed[name] = _typed(name, reading, convention, point_is_usual, options)
        except InputError as problem:
            typed[name], problems[name] = _factor(reading, options), problem
    return typed, problems


def _read(cells: pd.Series, options: ReadOptions) -> _Readings:
    """Each distinct cell is read once."""
    codes, distinct = pd.factorize(cells)
    distinct = pd.Series(distinct)
    folded = distinct.str.lower()
    absent = folded.isin(MISSING | MISSING_AMONG_NUMBERS).to_numpy(dtype=bool)
    absent = absent | is_declared_missing(distinct, options.missing)
    # Most columns are plain numbers, one of which rules out thousands. That is ten times faster.
    is_plain = (absent | distinct.str.fullmatch(PLAIN).to_numpy(dtype=bool)).all()
    head = cells.head(HEAD_ROWS)[~absent[codes[:HEAD_ROWS]]]
    if options.decimal != "," and is_plain and rules_out_comma(pa.array(head, pa.string())):
        by_mark = {".": distinct.where(~absent, "nan").astype(float).to_numpy()}
    else:
        if folded.str.contains("[０-９]").any():
            folded = folded.str.normalize("NFKC")
        for pattern, bare in UNDRESS:
            folded = folded.str.replace(pattern, bare, regex=True)
        marks = [options.decimal] if options.decimal else [".", ","]
        by_mark = {mark: _numbers(folded, absent, mark) for mark in marks}
    return _Readings(
        cells, absent[codes], {mark: values[codes] for mark, values in by_mark.items()}
    )


def rules_out_comma(numbers: pa.Array | pa.ChunkedArray) -> bool:
    return not pc.all(pc.match_substring_regex(numbers, f"^{_pattern(',')}$"), min_count=0).as_py()


def _pattern(mark: str) -> str:
    return STYLED.replace("G", "," if mark == "." else r"\.").replace("D", f"[{mark}]")


def _numbers(bare: pd.Series, absent: np.ndarray, mark: str) -> Floats:
    bare = bare.where(bare.str.fullmatch(_pattern(mark)).to_numpy(dtype=bool) & ~absent, "nan")
    bare = bare.str.replace("," if mark == "." else ".", "", regex=False).str.replace(",", ".")
    percent = bare.str.endswith("%").to_numpy(dtype=bool)
    return bare.str.rstrip("%").astype(float).to_numpy() / np.where(percent, 100, 1)


def _typed(
    name: str,
    reading: _Readings,
    convention: str | None,
    point_is_usual: bool,
    options: ReadOptions,
) -> pd.Series:
    cells, marks = reading.cells, reading.marks
    if (cells == UNCOMPUTED).any():
        raise InputError(
            f"The column {name!r} holds formulas with no stored result, as in row "
            f"{(cells == UNCOMPUTED).idxmax()}. Open the workbook, and save it again."
        )
    distinct = cells[~reading.absent].drop_duplicates()
    if name not in options.numeric and are_codes(
        cells[:HEAD_ROWS][~reading.absent[:HEAD_ROWS]], distinct
    ):
        return _factor(reading, options).mask(reading.absent).cat.remove_unused_categories()
    if marks and distinct.str.fullmatch(LONG).any() and distinct.str.fullmatch(r"-?\d+").all():
        return _long_ids(reading, distinct, options)
    if marks and (has_sign := distinct.str.contains("%", regex=False)).any():
        bare = cells.isin(distinct[~has_sign]).to_numpy() & (reading.by_mark[marks[0]] != 0)
        if bare.any():
            raise Ambiguous(
                f"The column {name!r} has percent signs, but {reading.place(bare)} has none, "
                "and could be a percentage or a share. Write them all one way."
            )
    if len(marks) == 2:
        differ = (reading.by_mark["."] != reading.by_mark[","]) & ~reading.absent
        has_comma = cells[differ].str.contains(",", regex=False).any()
        if differ.any() and convention is None and (has_comma or not point_is_usual):
            raise Ambiguous(
                f"In the column {name!r}, {reading.place(differ)} could have a decimal mark or a "
                f"thousands separator. Say which mark is decimal: {spelled('decimal', repr(','))}."
            )
        marks = [convention or "."]
    if marks:
        numbers = pd.Series(reading.by_mark[marks[0]], index=cells.index)
        return numbers.mask(numbers.isin(pd.to_numeric(options.missing, errors="coerce")))

    stray = np.logical_and.reduce([reading.unreadable(mark) for mark in reading.by_mark])
    if not stray.any():
        raise InputError(
            f"The column {name!r} mixes decimal marks: {reading.place(reading.unreadable(','))}, "
            f"but {reading.place(reading.unreadable('.'))}. Correct the file."
        )
    if stray.sum() <= (~reading.absent).sum() / 2:
        word = repr(cells.iloc[int(np.argmax(stray))])
        raise InputError(
            f"The column {name!r} is numeric except for {reading.place(stray)} "
            f"({stray.sum()} in all). Correct it; or if it marks a missing value, use "
            f"{spelled('missing', word)}; or if the column is a factor, use --text {name!r}."
        )
    if (dates := as_dates(name, distinct)) is not None:
        return dates.set_axis(distinct).reindex(cells).set_axis(cells.index)
    # "None" is an answer beside yes and no.
    present = cells[~reading.absent | cells.isin(["None", "none", "NONE"]).to_numpy()]
    return _yes_no(name, reading) if _is_yes_no(present) else _factor(reading, options)


def are_codes(first: pd.Series, distinct: pd.Series) -> bool:
    """Some of the first cells are padded with zeros, as 01 is, and none has a decimal mark."""
    return bool(first.str.fullmatch(CODE).any() and distinct.str.fullmatch(r"\w+").all())


def _long_ids(reading: _Readings, distinct: pd.Series, options: ReadOptions) -> pd.Series:
    """They never pass through a float."""
    whole = [int(cell) for cell in distinct]
    if max(map(abs, whole)) >= 2**63:
        return _factor(reading, options).mask(reading.absent)
    ids = pd.Series(whole, distinct, dtype="Int64").reindex(reading.cells)
    return ids.set_axis(reading.cells.index)


def _is_yes_no(present: pd.Series) -> bool:
    """Also with a stray word among them, which `_yes_no` then reports. Letters must be one pair:
    Y, N and F are three levels."""
    counts = present.value_counts()
    words = {str(word).strip().casefold() for word in counts.index}
    letters = {word for word in words if len(word) == 1}
    pair = {"t", "f"} if words & {"true", "false", "t"} else {"y", "n"}
    if letters - pair or "none" in words:
        return False
    truths = [truth_of(str(word)) for word in counts.index]
    strays = sum(count for count, truth in zip(counts, truths, strict=True) if truth is None)
    return {True, False} <= set(truths) and strays <= (len(present) >= 20)


def _yes_no(name: str, reading: _Readings) -> pd.Series:
    """One spelling for each answer. They stay words, since a formula may compare with them."""
    cells = reading.cells.where(~reading.absent)
    spelling: dict[bool | None, str] = {}
    for word in cells.value_counts().index:
        spelling.setdefault(truth_of(word), word)
    if None in spelling:
        place = reading.place((reading.cells == spelling[None]).to_numpy(dtype=bool))
        raise InputError(
            f"The column {name!r} holds yes and no, except for {place}. Correct it, "
            f"or use {spelled('missing', repr(spelling[None]))}."
        )
    return cells.map({w: spelling[truth_of(w)] for w in cells.dropna().unique()}).astype("category")


def _factor(reading: _Readings, options: ReadOptions) -> pd.Series:
    codes, distinct = pd.factorize(reading.cells)
    cells = pd.Series(distinct).str.normalize("NFC").str.replace("\u00a0", " ")
    absent = cells.str.lower().isin(MISSING) | is_declared_missing(cells, options.missing)
    return cells.where(~absent).astype("category").iloc[codes].set_axis(reading.cells.index)
