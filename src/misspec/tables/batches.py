"""Reading a table's Parquet files, whole or some rows at a time, in types that they all share."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspec.errors import InputError
from misspec.numerics.arrays import Ints
from misspec.tables.cells import type_columns
from misspec.tables.declared import Kinds, conformed, joined, kind_of, pandas_facts, spelled_out
from misspec.tables.layout import clean_name
from misspec.tables.limits import check_cells
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions, Piece, is_hinted, is_named
from misspec.tables.table import Table

BUFFER_BYTES = 2**20
# A row's place is its file's number, and then so many bits for its number in that file.
ROW_BITS = 36
# The columns that no model names are loaded too, for the checks, up to so many cells in all.
SPARE_CELLS = 40_000_000
# Of a larger table, so many more of the columns that could be ids are loaded.
MOST_LABELS = 8


@dataclass(frozen=True)
class _File:
    """What a file's footer says."""

    fields: dict[str, pa.Field]
    factors: dict[str, bool]
    names: list[str]
    groups: list[int]


@dataclass(frozen=True)
class ParquetTable:
    partitions: Partitions
    options: ReadOptions
    # This text names the model's columns.
    hint: str
    _footers: dict[int, _File] = field(default_factory=dict, compare=False, init=False)

    def _file(self, number: int) -> _File:
        if number not in self._footers:
            self._footers[number] = self._footer(number)
        return self._footers[number]

    def _footer(self, number: int) -> _File:
        """A frame's index is a column only where it is asked for by name, as in the frame."""
        with self.partitions.opened(number) as stored:
            metadata, schema = stored.metadata, stored.schema_arrow
        index, factors = pandas_facts(schema)
        own = [f for f in schema if f.name not in index or is_named(f.name, self.hint)]
        names = [
            clean_name(name) for name in (*(f.name for f in own), *self.partitions.keys[number])
        ]
        groups = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
        fields = {clean_name(f.name): f for f in own}
        for name in (name for name in fields if names[: len(own)].count(name) > 1):
            # It can be read as no type.
            fields[name] = pa.field(name, pa.struct([]))
        return _File(fields, factors, list(dict.fromkeys(names)), groups)

    @cached_property
    def first_with_rows(self) -> tuple[int, list[str]]:
        """That file, and its columns."""
        for number in range(len(self.partitions.files)):
            if sum((file := self._file(number)).groups):
                return number, file.names
        raise InputError(f"The Parquet files of {str(self.partitions.root)!r} hold no rows.")

    def label_columns(self, is_telling: Callable[[str], bool]) -> list[str]:
        """Those whose names are telling, and then those of whole numbers or text."""
        file = self._file(self.first_with_rows[0])

        def is_label(name: str) -> bool:
            kind = kind_of(file.fields[name].type)[1] if name in file.fields else pa.string()
            return kind in (pa.string(), pa.int64(), pa.uint64())

        return list(dict.fromkeys([*filter(is_telling, file.names), *filter(is_label, file.names)]))

    def checked_file(self, number: int, columns: list[str], known: list[str] | None) -> _File:
        """If it has rows it must have these `columns`; and if `known` lists all, no others."""
        file, name = self._file(number), partial(self.partitions.name, number)
        for column in columns if sum(file.groups) else ():
            if column not in file.names:
                raise InputError(f"{name()}: The file has no column {column!r}.")
            if column in file.fields and file.fields[column].type == pa.struct([]):
                raise InputError(f"{name()}: Several columns are named {column!r}. Rename them.")
        for column in (c for c in file.names if known and c not in known and sum(file.groups)):
            raise InputError(
                f"{name()}: Only some files have the column {column!r}. Write out the `.`."
            )
        return file

    @cached_property
    def _keys(self) -> dict[str, pd.Series]:
        """Hive's keys are text, with one cell for each file. Those that pandas wrote from text or
        from a factor stay so."""
        cells = pd.DataFrame(self.partitions.keys, dtype=object).rename(columns=clean_name)
        typed = type_columns(dict(cells.fillna("").astype(str).items()), self.options, True)[0]
        with self.partitions.opened(self.first_with_rows[0]) as stored:
            written = (stored.schema_arrow.pandas_metadata or {}).get("columns", ())
        for own in (own for own in written if own["name"] in typed):
            if own["pandas_type"] == "unicode" or own["numpy_type"] in ("str", "string"):
                typed[own["name"]] = cells[own["name"]].astype("string")
            elif own["pandas_type"] == "categorical":
                typed[own["name"]] = typed[own["name"]].astype("category")
        return typed

    def _column(self, numbers: Ints, name: str, values: Any) -> Any:
        """The field and the array. `numbers` has each row's file; `values` is None for a key."""
        file = self._file(int(numbers[0]))
        if values is None:
            first, last = numbers[[0, -1]]
            keys = pa.array(self._keys[name].iloc[first : last + 1], from_pandas=True)
            values, factors = keys.take(numbers - first), {}
            is_factor = pa.types.is_dictionary(keys.type)
        else:
            factors = file.factors
            is_factor = file.fields[name].name in factors
        is_ordered = bool(factors) and factors.get(file.fields[name].name, False)
        try:
            return conformed(name, values, self.options, is_factor, is_ordered)
        except InputError as error:
            raise InputError(f"{self.partitions.names(*numbers[[0, -1]])}: {error}") from None

    def batches(
        self, piece: Piece, columns: list[str], rows: int, known: list[str] | None = None
    ) -> Iterator[tuple[Ints, pa.Table]]:
        """Each batch, with its rows' places. Small files that are alike share one."""
        waiting: list[tuple[Ints, pa.RecordBatch]] = []
        held, before = 0, None
        for number in piece.files:
            file = self.checked_file(number, columns, known)
            # Each file has its own order of a factor's levels, which must be checked.
            alike = file.fields, any(file.factors.values()) and number, file.factors
            for places, batch in self._stored(piece, number, columns, rows):
                if waiting and (held + len(places) > rows or before != alike):
                    yield self._typed(waiting, columns)
                    waiting, held = [], 0
                waiting.append((places, batch))
                held, before = held + len(places), alike
        if waiting:
            yield self._typed(waiting, columns)

    def _stored(
        self, piece: Piece, number: int, columns: list[str], rows: int
    ) -> Iterator[tuple[Ints, pa.RecordBatch]]:
        if not sum((file := self._file(number)).groups):
            return
        own = [file.fields[name] for name in columns if name in file.fields]
        text = [
            f.name for f in own if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)
        ]
        first, last = (k * len(file.groups) // piece.parts for k in (piece.part, piece.part + 1))
        start = (number << ROW_BITS) + sum(file.groups[:first])
        options = {"buffer_size": BUFFER_BYTES, "pre_buffer": False, "read_dictionary": text}
        with self.partitions.opened(number, **options) as stored:
            for batch in stored.iter_batches(
                rows, range(first, last), [f.name for f in own], False
            ):
                if len(batch):
                    yield np.arange(start, start := start + len(batch)), batch

    def _typed(
        self, parts: list[tuple[Ints, pa.RecordBatch]], columns: list[str]
    ) -> tuple[Ints, pa.Table]:
        places, fields, arrays = np.concatenate([own for own, _ in parts]), [], []
        stored = self._file(int(places[0]) >> ROW_BITS).fields
        for name in columns:
            values = None
            if name in stored:
                chunks = [batch[stored[name].name] for _, batch in parts]
                values = pa.concat_arrays(chunks) if len(chunks) > 1 else chunks[0]
            own, values = self._column(places >> ROW_BITS, name, values)
            arrays.append(values.dictionary_encode() if own.type == pa.string() else values)
            fields.append(own.with_type(arrays[-1].type))
        return places, pa.Table.from_arrays(arrays, schema=pa.schema(fields))

    def whole(self, is_telling: Callable[[str], bool]) -> Table:
        """As one batch. Of a large table, only the columns that the hint may mean are read, and
        some that could be ids."""
        files = {
            n: f for n in range(len(self.partitions.files)) if sum((f := self._file(n)).groups)
        }
        known = list(
            dict.fromkeys([*self.first_with_rows[1], *(n for f in files.values() for n in f.names)])
        )
        rows = sum(sum(file.groups) for file in files.values())
        is_small = rows * len(known) <= SPARE_CELLS
        labels = self.label_columns(is_telling)[: SPARE_CELLS // max(rows, 1) + MOST_LABELS]
        wanted = [n for n in known if is_small or is_hinted(n, self.hint) or n in labels]
        check_cells(rows, len(wanted))
        kinds, problems = Kinds(), dict[str, InputError]()
        parts: dict[str, list[pa.Table]] = {name: [] for name in wanted}
        for number, file in files.items():
            with self.partitions.opened(number) as stored:
                for name in (name for name in wanted if name not in problems):
                    try:
                        parts[name] += self._whole_column(number, file, stored, name, kinds)
                    except InputError as problem:
                        problems[name], parts[name] = problem, []
        columns = {}
        for name in wanted:
            try:
                if name not in problems:
                    columns[name] = kinds.series(name, _in_one_piece(joined(parts.pop(name))[0]))
            except InputError as problem:
                problems[name] = problem
        pa.default_memory_pool().release_unused()
        # A column that a misspelt name resembles stands empty, so that the error can offer it.
        words = set(re.findall(r"\w+", self.hint)) - set(known)
        near = {name for word in words for name in get_close_matches(word, known)}
        frame = {n: columns.get(n, np.nan) for n in known if n in wanted or n in near}
        return Table(
            pd.DataFrame(frame, pd.RangeIndex(rows), copy=False), problems, self.partitions.notes
        )

    def _whole_column(
        self, number: int, file: _File, stored: Any, name: str, kinds: Kinds
    ) -> list[pa.Table]:
        """A column at a time, since pyarrow is slow to give back what decoding takes."""
        if name not in file.names or file.fields.get(
            name, pa.field("", pa.null())
        ).type == pa.struct([]):
            self.checked_file(number, [name], None)
        chunks = [None]
        if name in file.fields:
            with self.partitions.naming(number):
                place = stored.schema_arrow.get_field_index(file.fields[name].name)
                chunks = stored.reader.read_column(place).chunks
        tables = []
        for chunk in chunks:
            own, values = self._column(np.broadcast_to(number, sum(file.groups)), name, chunk)
            kinds.note([own], self.partitions.name(number))
            tables.append(pa.table({name: spelled_out(values)}))
        return tables


def _in_one_piece(values: Any) -> Any:
    """Outside Arrow's own pool, so that NumPy can share it and the system gets it back."""
    is_plain = kind_of(values.type)[0] == "numbers"
    return pa.concat_arrays(values.chunks, pa.system_memory_pool()) if is_plain else values
