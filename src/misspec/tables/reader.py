"""The one reader of users' data files, in every format that docs/data-files.md lists."""

import json
import mmap
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspec.errors import InputError, unknown_column
from misspec.tables.batches import ParquetTable
from misspec.tables.cells import type_columns
from misspec.tables.declared import Kinds, conformed, pandas_facts, spelled_out
from misspec.tables.grids import decoded, delimited_grid, spreadsheet_grid
from misspec.tables.labelled import labelled_format, read_labelled
from misspec.tables.layout import clean_name, find_table
from misspec.tables.limits import check_cells, check_file_size, unpacked
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions, find_partitions, is_named, takes_all
from misspec.tables.quick import read_quickly
from misspec.tables.r_data import R_MARKS, read_r
from misspec.tables.table import Table
from misspec.tables.words import merge_spellings

# Every format shows in this many first bytes.
MARK_BYTES = 512
EXCEL = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"')
# Each is a name, and its values or the error that stands for them.
Columns = list[tuple[str, Any]]


def read_table(
    path: Path,
    options: ReadOptions | None = None,
    hint: str = ".",
    is_telling: Callable[[str], bool] = lambda name: False,
) -> Table:
    """`hint` is text that names columns, such as the formula. It helps to find the header and the
    sheet. Other columns may be left as text or left out, unless their names are telling."""
    options = options or ReadOptions()
    hint = " ".join([hint, *(f"`{name}`" for name in (*options.text, *options.numeric))])
    try:
        if not (partitions := find_partitions(path)):
            check_file_size(path.stat().st_size)
            with _naming(path):
                table = _parse(_content(path), path.name, options, hint, is_telling)
        else:
            table = _with_numeric(
                ParquetTable(partitions, options, hint).whole(is_telling), options
            )
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(f"{path.name}: The file is too large for this machine's memory.") from None
    for name in (name for name in (*options.text, *options.numeric) if name not in table.frame):
        raise InputError(f"{path.name}: {unknown_column(name, table.frame.columns)}")
    return table


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _content(path: Path) -> bytes | mmap.mmap:
    """Mapped where that can be done, so that a large file is not copied before it is parsed."""
    with path.open("rb") as handle:
        try:
            return mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ)
        except (OSError, ValueError):
            return handle.read()


def _parse(
    raw: Any, name: str, options: ReadOptions, hint: str, is_telling: Callable[[str], bool]
) -> Table:
    words = (clean_name(w.strip("`'\"")) for w in re.findall(r"`.*?`|'.*?'|\".*?\"|[\w.]+", hint))
    names = {word.casefold() for word in words if not word.replace(".", "").isdigit()}
    try:
        raw, name = unpacked(raw, name)
        if (table := _declared(raw, name, options, hint, is_telling)) is not None:
            return _with_numeric(table, options)
        grid = spreadsheet_grid(raw[:], options, names) if raw[:4] in EXCEL else None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(f"The file is damaged, or not in a supported format: {error}") from error

    def is_wanted(name: str) -> bool:
        folded = name.casefold()
        return takes_all(hint) or folded in hint.casefold() or folded in names or is_telling(name)

    if grid is None and (quick := read_quickly(raw, options, names)):
        cells, is_usual = Table(quick.frame, notes=quick.notes), quick.delimiter != ";"
        return _typed(cells, quick.text, options, is_wanted, is_usual, quick.has_points)
    notes, delimiter = list[str](), ","
    if grid is None:
        content, notes = decoded(raw[:], options.encoding, hint)
        grid, delimiter = delimited_grid(content, options)
    frame, layout_notes, _ = find_table(grid, options, names)
    cells = Table(frame, notes=notes + layout_notes)
    return _typed(cells, list(frame.columns), options, is_wanted, delimiter != ";")


def _declared(
    raw: Any, name: str, options: ReadOptions, hint: str, is_telling: Callable[[str], bool]
) -> Table | None:
    """None unless the file's format says what type each column has."""
    mark, remarks = raw[:MARK_BYTES], dict[str, str]()
    if mark.startswith(b"PAR1"):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "unpacked.parquet")).write_bytes(raw)
            return ParquetTable(Partitions(path, (path,)), options, hint).whole(is_telling)
    if kind := labelled_format(mark, name):
        frame, remarks = read_labelled(raw[:], kind, options)
        columns: Columns = [(str(own), values) for own, values in frame.items()]
    elif mark.startswith(b"ARROW1"):
        columns = _read_feather(raw, hint)
    elif mark.startswith(R_MARKS):
        columns, remarks = read_r(raw[:], options)
    elif JSON.match(mark):
        columns = _read_json(decoded(raw[:], options.encoding, hint)[0])
    else:
        return None
    return replace(_from_columns(columns, options), remarks=remarks)


def _from_columns(columns: Columns, options: ReadOptions) -> Table:
    """Each goes the way of a Parquet file's, so that the format cannot matter."""
    named = [(clean_name(name), values) for name, values in columns]
    typed: dict[str, Any] = {}
    problems = _repeated([name for name, _ in named])
    for name, values in named:
        try:
            if isinstance(values, InputError):
                raise values
            array, kinds = _as_arrow(values), Kinds()
            is_factor = pa.types.is_dictionary(array.type)
            field, array = conformed(
                name, array, options, is_factor, is_factor and array.type.ordered
            )
            kinds.note([field], "")
            typed[name] = kinds.series(name, spelled_out(array))
        except InputError as problem:
            typed[name], problems[name] = np.nan, problem
    rows = max((len(values) for values in typed.values() if np.ndim(values)), default=0)
    return Table(pd.DataFrame(typed, pd.RangeIndex(rows), copy=False), problems)


def _as_arrow(values: Any) -> Any:
    """A column whose cells differ in type, as JSON allows, is text."""
    if isinstance(values, pd.Series):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            values = pa.array(values.map(str, "ignore"), pa.string(), from_pandas=True)
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _read_feather(raw: Any, hint: str) -> Columns:
    stored = pa.ipc.open_file(pa.py_buffer(raw))
    batches, rows = [], 0
    for number in range(stored.num_record_batches):
        batches.append(stored.get_batch(number))
        check_cells(rows := rows + len(batches[-1]), len(stored.schema))
    table, index = pa.Table.from_batches(batches, stored.schema), pandas_facts(stored.schema)[0]
    pairs = zip(table.column_names, table.columns, strict=True)
    return [(name, values) for name, values in pairs if name not in index or is_named(name, hint)]


def _read_json(text: str) -> Columns:
    """It takes records, in a list or one a line; columns by name; and pandas' split and table."""
    try:
        held: Any = json.loads(text)
    except json.JSONDecodeError:
        held = [json.loads(line) for line in text.split("\n") if line.strip()]
    rows, names = held.get("data") if isinstance(held, dict) else None, None
    if isinstance(rows, list) and rows and isinstance(rows[0], dict | list):
        names, held = held.get("columns"), rows
    if isinstance(held, list) and names is None:
        held = [dict(_flattened(record)) for record in held]
    # As objects, long ids stay whole beside a missing one.
    frame = pd.DataFrame(held, columns=names, dtype=object)
    check_cells(*frame.shape)
    return [(str(name), values.reset_index(drop=True)) for name, values in frame.items()]


def _flattened(record: dict[str, Any], stem: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        yield from (
            _flattened(value, f"{stem}{key}.") if isinstance(value, dict) else [(stem + key, value)]
        )


def _with_numeric(table: Table, options: ReadOptions) -> Table:
    """Text that the user says is numbers."""
    frame = table.frame
    text = [n for n in options.numeric if n in frame and frame[n].dtype.kind not in "fiubmM"]
    cells = {name: frame[name].astype(object).fillna("").astype(str).str.strip() for name in text}
    typed, problems = type_columns(cells, options, point_is_usual=True)
    frame = pd.DataFrame({name: typed.get(name, frame[name]) for name in frame}, copy=False)
    return replace(table, frame=frame, problems=problems | table.problems) if text else table


def _repeated(names: list[str]) -> dict[str, InputError]:
    counts = Counter(names)
    return {
        n: InputError(f"Several columns are named {n!r}. Rename them.")
        for n in counts
        if counts[n] > 1
    }


def _typed(
    cells: Table,
    text: list[str],
    options: ReadOptions,
    is_wanted: Callable[[str], bool],
    point_is_usual: bool,
    has_points: bool = False,
) -> Table:
    """With its columns of `text` as numbers, dates and factors."""
    frame, quoting = cells.frame, dict[str, str]()
    repeated = _repeated(list(frame.columns))
    frame = frame.loc[:, ~frame.columns.duplicated()] if repeated else frame
    strings, wanted = {name: frame[name] for name in text}, set(filter(is_wanted, text))
    columns, problems = type_columns(strings, options, point_is_usual, has_points, wanted)
    for name, values in columns.items():
        if word := _level_like(frame[name], values):
            note = f"In {name!r}, {word!r} was read as missing. If it is a level, rename it."
            quoting[note] = name
        if values.dtype == "category" and name not in (*options.text, *problems):
            columns[name], merges = merge_spellings(name, values)
            quoting |= dict.fromkeys(merges, name)
    frame = pd.DataFrame({name: columns.get(name, frame[name]) for name in frame}, copy=False)
    notes = [*cells.notes, *quoting]
    return Table(frame.reset_index(drop=True), problems | repeated, notes, quoting=quoting)


def _level_like(cells: pd.Series, typed: pd.Series) -> str:
    """A word for a missing value that could be a code among a factor's others, as NA is."""
    is_coded = typed.dtype == "category" and (typed.cat.categories.str.len() <= 3).any()
    return "NA" if is_coded and (cells[typed.isna()] == "NA").any() else ""
