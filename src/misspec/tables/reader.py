"""The one reader of users' data files, in every format that docs/data-files.md lists."""

import mmap
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from misspec.errors import InputError, unknown_column
from misspec.tables.cells import type_columns
from misspec.tables.decoding import decode
from misspec.tables.grids import cell_text, delimited_grid, spreadsheet_grid
from misspec.tables.labelled import labelled_format, read_labelled
from misspec.tables.layout import SPACES, clean_name, find_table
from misspec.tables.limits import MAX_CELLS, check_file_size, unpacked
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions, find_partitions, takes_all
from misspec.tables.quick import read_quickly
from misspec.tables.typed import read_typed
from misspec.tables.words import is_declared_missing, merge_spellings

# Every format shows in this many first bytes.
MARK_BYTES = 512
EXCEL = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Table:
    """A column that could not be typed has an entry in `problems`, and matters only if used."""

    frame: pd.DataFrame
    problems: dict[str, str]
    notes: list[str]
    # These say, by column, what a user of that column should know.
    remarks: dict[str, str] = field(default_factory=dict)
    # These of the notes quote a column's cells, and are keyed to its name.
    quoting: dict[str, str] = field(default_factory=dict)

    def renamed(self, names: dict[str, str]) -> "Table":
        problems, remarks = (
            {names.get(k, k): v for k, v in d.items()} for d in (self.problems, self.remarks)
        )
        quoting = {note: names.get(name, name) for note, name in self.quoting.items()}
        return Table(self.frame.rename(columns=names), problems, self.notes, remarks, quoting)

    def narrowed(self, columns: list[str]) -> "Table":
        """Without the other columns, and without a word of what they hold."""
        notes = [n for n in self.notes if n not in self.quoting or self.quoting[n] in columns]
        return replace(self, frame=self.frame[columns], notes=notes)

    def require(self, columns: Iterable[str]) -> None:
        for name in columns:
            if name in self.problems:
                raise InputError(self.problems[name])


def read_table(
    path: Path, options: ReadOptions | None = None, hint: str = "", is_whole: bool = True
) -> Table:
    """`hint` is text that names columns, such as the formula. It helps to find the header,
    the sheet and the code page. Unless the table `is_whole`, other text is left as it is."""
    options = options or ReadOptions()
    if not path.is_file() and (partitions := find_partitions(path)):
        return _read_partitions(partitions, options, hint or ".")
    try:
        check_file_size(path.stat().st_size)
        return _parse(_content(path), path, options, hint, is_whole)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(f"{path.name}: The file is too large for this machine's memory.") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _read_partitions(partitions: Partitions, options: ReadOptions, hint: str) -> Table:
    from misspec.tables.batches import read_whole

    if partitions.has_more_cells_than(MAX_CELLS, hint):
        raise InputError(f"{partitions.root.name}: Over {MAX_CELLS:,} cells are too many to load.")
    hint = " ".join([hint, *(f"`{name}`" for name in (*options.text, *options.numeric))])
    frame, text = _stored_columns(read_whole(partitions, hint), options, lambda name: True)
    return _typed_table(Table(frame, {}, partitions.notes), text, options, lambda name: True)


def _content(path: Path) -> bytes | mmap.mmap:
    """Mapped where that can be done, so that a large file is not copied before it is parsed."""
    with path.open("rb") as handle:
        try:
            return mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):
            return handle.read()


def _parse(
    raw: bytes | mmap.mmap, path: Path, options: ReadOptions, hint: str, is_whole: bool
) -> Table:
    names = {
        clean_name(word.strip("`'\"")) for word in re.findall(r"`.*?`|'.*?'|\".*?\"|[\w.]+", hint)
    }
    names = {name.casefold() for name in names if not name.replace(".", "").isdigit()}
    is_whole = is_whole or takes_all(hint)

    def is_wanted(name: str) -> bool:
        return is_whole or name.casefold() in hint.casefold() or name.casefold() in names

    grid, typed, delimiter, has_points = None, None, ",", False
    notes: list[str] = []
    remarks: dict[str, str] = {}
    try:
        raw, name = unpacked(raw, path.name)
        if kind := labelled_format(mark := raw[:MARK_BYTES], name):
            typed, remarks = read_labelled(raw[:], kind, options)
        elif mark.startswith(EXCEL):
            grid = spreadsheet_grid(raw[:], options, names)
        else:
            typed = read_typed(raw, mark, path, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(f"The file is damaged, or not in a supported format: {error}") from error
    if typed is not None:
        frame, text = _stored_columns(typed, options, is_wanted)
    elif grid is None and (quick := read_quickly(raw, options, names)):
        frame, text, notes, delimiter = quick.frame, quick.text, quick.notes, quick.delimiter
        has_points = quick.has_points
    else:
        if grid is None:
            content, notes = decode(raw[:], options.encoding, hint)
            grid, delimiter = delimited_grid(content, options)
        frame, layout_notes, _ = find_table(grid, options, names)
        notes, text = notes + layout_notes, list(frame.columns)
    table = Table(frame, {}, notes, remarks)
    return _typed_table(table, text, options, is_wanted, delimiter != ";", has_points)


def _typed_table(
    table: Table,
    text: list[str],
    options: ReadOptions,
    is_wanted: Callable[[str], bool],
    point_is_usual: bool = True,
    has_points: bool = False,
) -> Table:
    """With its columns of `text` as numbers, dates and factors."""
    frame, quoting = table.frame, dict[str, str]()
    repeated = [name for name, count in Counter(frame.columns).items() if count > 1]
    frame = frame.loc[:, ~frame.columns.duplicated()] if repeated else frame
    for name in (*options.text, *options.numeric):
        if name not in frame:
            raise unknown_column(name, frame.columns)
    strings, wanted = {name: frame[name] for name in text}, set(filter(is_wanted, text))
    columns, problems = type_columns(strings, options, point_is_usual, has_points, wanted)
    for name, values in columns.items():
        if is_wanted(name) and (word := _level_like(frame[name], values)):
            quoting[f"In {name!r}, {word!r} was read as missing. If it is a level, rename it."] = (
                name
            )
        if values.dtype == "category" and name not in (*options.text, *problems):
            columns[name], merges = merge_spellings(name, values)
            quoting |= dict.fromkeys(merges, name)
    problems |= {name: f"Several columns are named {name!r}. Rename them." for name in repeated}
    frame = pd.DataFrame({name: columns.get(name, frame[name]) for name in frame}, copy=False)
    return Table(
        frame.reset_index(drop=True), problems, [*table.notes, *quoting], table.remarks, quoting
    )


def _level_like(cells: pd.Series, typed: pd.Series) -> str:
    """A word for a missing value that could be a code among a factor's others, as NA is."""
    is_coded = typed.dtype == "category" and (typed.cat.categories.str.len() <= 3).any()
    return "NA" if is_coded and (cells[typed.isna()] == "NA").any() else ""


def _stored_columns(
    frame: pd.DataFrame, options: ReadOptions, is_wanted: Callable[[str], bool]
) -> tuple[pd.DataFrame, list[str]]:
    """A typed file, with its text columns as strings, ready for the same checks as a CSV's."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame = frame.rename(columns=clean_name).set_axis(range(1, len(frame) + 1))
    text = []
    for position, name in enumerate(frame.columns):
        if not is_wanted(name):
            continue
        values = frame.iloc[:, position]
        if isinstance(values.dtype, pd.CategoricalDtype):
            is_factor = values.cat.categories.inferred_type in ("string", "integer", "boolean")
        else:
            is_factor = False
        if name in options.text or not (is_factor or values.dtype.kind in "fiubmM"):
            cells = values.astype(object).map(
                lambda cell: cell_text(cell) if pd.api.types.is_scalar(cell) else str(cell)
            )
            frame.isetitem(position, cells.astype(str).str.strip(SPACES).array)
            text.append(name)
        elif options.missing:
            distinct = pd.Series(values.dropna().unique())
            absent = distinct[is_declared_missing(distinct.astype(str), options.missing)]
            frame.isetitem(position, values.where(~values.isin(absent)).array)
    return frame, text
