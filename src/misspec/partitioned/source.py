"""The columns that a model reads from a table's files, and each row's random number."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspec.errors import InputError, unknown_column
from misspec.formula_code import Code
from misspec.intake.formula.names import resolve_names
from misspec.intake.formula.source import other_case, parse_for, uses_of
from misspec.intake.formula.terms import categorical_in, names_in
from misspec.intake.preparing import columns_read, rows_in_subset, with_derived, with_placeholders
from misspec.intake.request import Request
from misspec.intake.rows import has_column
from misspec.models.table import FAMILIES
from misspec.numerics.arrays import Ints
from misspec.numerics.randomness import child_seed
from misspec.tables.batches import ROW_BITS, ParquetTable
from misspec.tables.declared import LONG_ID, Kinds, conformed
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions, Piece, takes_all

# A batch has about so many cells, within these bounds on its rows.
BATCH_CELLS, BATCH_ROWS = 3_000_000, (8192, 2**18)
# Each thread holds a batch, so this bounds the memory.
MOST_THREADS = 4
# Where an id was found, batches have this column of anonymous codes for it.
UNIT = "(unit)"


@dataclass(frozen=True)
class Columns:
    """By the files' own names."""

    used: list[str]
    # These are in the files, and give the used ones and the subset.
    read: list[str]
    outcome: list[str]
    clusters: list[str]
    weights: list[str]
    # The model needs every level of these, if they are factors. The second are, whatever they hold.
    fitted: list[str]
    forced: list[str]
    # If the formula has a `.`, every file must have exactly these.
    known: list[str] | None


@dataclass(frozen=True)
class Source:
    request: Request
    partitions: Partitions
    seed: int
    reading: ReadOptions = field(default_factory=ReadOptions)
    # Without clusters, so many neighbouring rows of a file are one unit.
    run: int = 1
    # Or else the rows that share a value of this column are.
    id_column: str = ""

    @cached_property
    def table(self) -> ParquetTable:
        return ParquetTable(
            self.partitions, self.reading, self.request.roles.hint(self.request.model)
        )

    def request_on(self, frame: pd.DataFrame) -> Request:
        """Batches have their derived columns, and only the subset's rows."""
        return replace(
            self.request, data=frame, roles=replace(self.request.roles, is_prepared=True)
        )

    @cached_property
    def columns(self) -> Columns:
        request, roles = self.request, self.request.roles
        file, known = self.table.first_with_rows
        empty = pd.DataFrame(columns=known, dtype=float)
        coded = [name for name, _ in columns_read(roles) if name in known]
        every = list(empty := with_placeholders(empty, roles))
        parsed = parse_for(request.model, empty, roles)
        renames = other_case(parsed, empty, roles, request.context)
        empty = empty.rename(columns=renames)
        named = [*roles.named_columns(), *roles.named_extras()]
        try:
            for name in (name for name in named if not has_column(empty, name)):
                raise unknown_column(name, known)
            # A long list among the caller's names is refused once the rows are there.
            resolve_names(uses_of(parsed), empty.reindex(range(BATCH_ROWS[0])), request.context)
        except InputError as error:
            raise InputError(f"{self.partitions.name(file)}: {error}") from None

        def stored(names: Any) -> list[str]:
            wanted = {part for name in names for part in (name, *name.split("^"))}
            return [name for name in every if renames.get(name, name) in wanted]

        outcome, is_fixed = names_in(parsed.outcome), roles.predictions is not None
        forced = {name for side in parsed.sides for name in categorical_in(side)}
        used = stored([*named, *(name for use in uses_of(parsed) for name in use.names)])
        return Columns(
            used,
            list(dict.fromkeys([*(name for name in used if name in known), *coded])),
            stored(outcome),
            stored(roles.named_labels()),
            stored([roles.weights] if roles.weights else []),
            stored(outcome + ([] if is_fixed else names_in(parsed.regressors))),
            stored(
                [
                    *forced,
                    *(outcome if FAMILIES[request.options.family].outcome != "number" else ()),
                ]
            ),
            known if takes_all(Code.read(request.model).sealed) else None,
        )

    def batches(self, piece: Piece, width: int = 0) -> Iterator[tuple[Ints, pa.Table]]:
        """Each batch with its rows' places. A design of this `width` will be built on it."""
        columns = self.columns
        rows = int(np.clip(BATCH_CELLS // max(width, len(columns.used)), *BATCH_ROWS))
        names = list(dict.fromkeys(filter(None, [*columns.read, self.id_column])))
        for every, table in self.table.batches(piece, names, rows, columns.known):
            places, table = self._prepared(every, table)
            if self.id_column:
                codes = self._anonymous(table[self.id_column], places)
                table = table.append_column(UNIT, pa.array(codes))
            if len(places):
                yield places, table.select([*columns.used, *[UNIT] * bool(self.id_column)])

    def _prepared(self, places: Ints, table: pa.Table) -> tuple[Ints, pa.Table]:
        roles, context = self.request.roles, self.request.context
        if roles.derive is None and roles.subset is None:
            return places, table
        (kinds := Kinds()).note(table.schema, "")
        frame = with_derived(kinds.frame(table), roles, context)
        for name in roles.derived_codes():
            given = pa.array(frame[name], from_pandas=True)
            own, values = conformed(name, given, self.reading, False, False)
            values = values.dictionary_encode() if own.type == pa.string() else values
            table = table.drop_columns([name] if name in table.column_names else [])
            table = table.append_column(own.with_type(values.type), values)
        if roles.subset is None:
            return places, table
        kept = rows_in_subset(frame, roles, context)
        return places[kept], table.filter(kept)

    def _anonymous(self, ids: Any, places: Ints) -> Ints:
        """A row that has no id is a unit of its own."""
        codes = pd.util.hash_array(hashed(ids) ^ self._salt)
        return np.where(ids.is_null(nan_is_null=True).to_numpy(), self.priorities(places), codes)

    @cached_property
    def _salt(self) -> np.uint64:
        """It comes from the first ids and is never stored, so the codes cannot be looked up."""
        pieces = self.partitions.pieces
        read = (self.table.batches(piece, [self.id_column], BATCH_ROWS[0]) for piece in pieces)
        first = next(table for batches in read for _, table in batches)
        return np.bitwise_xor(hashed(first[0]).sum(), self._key)

    def priorities(self, places: Ints) -> Ints:
        """Uniform 64-bit numbers. The rows with the smallest are a random sample."""
        return pd.util.hash_array(places.astype(np.uint64) ^ self._key)

    def units(self, places: Ints, table: pa.Table) -> Ints:
        """As `priorities`, but a cluster's rows share theirs, in whichever file they are."""
        if self.id_column:
            return table[UNIT].to_numpy()
        if not self.columns.clusters:
            return self.priorities(
                places - places % 2**ROW_BITS % self.run if self.run > 1 else places
            )
        mixed = np.full(len(table), self._key)
        for name in self.columns.clusters:
            mixed = pd.util.hash_array(mixed ^ hashed(table[name]))
        return mixed

    def described(self, place: int) -> str:
        return f"row {place % 2**ROW_BITS + 1:,} of {self.partitions.name(place >> ROW_BITS)}"

    def files_of(self, places: Ints) -> str:
        return self.partitions.names(int(places.min()) >> ROW_BITS, int(places.max()) >> ROW_BITS)

    @cached_property
    def _key(self) -> np.uint64:
        return pd.util.hash_array(np.array([child_seed(self.seed, "partitions")]))[0]


def check_columns(source: Source) -> None:
    """Whether every file opens and has the model's columns. Only code is tried on rows."""
    if source.request.roles.derive or source.request.roles.subset:
        next((batch for piece in source.partitions.pieces for batch in source.batches(piece)), None)
    for file in range(len(source.partitions.files)):
        source.table.checked_file(file, source.columns.read, source.columns.known)


def hashed(column: Any) -> Ints:
    """Equal values get equal numbers, whether a file holds them as whole numbers or not."""
    values = column.combine_chunks()
    if values.type in (pa.int64(), pa.uint64(), pa.float64(), pa.bool_(), pa.null()):
        numbers = values.cast(pa.float64(), safe=False).to_numpy(False) + 0.0
        if pa.types.is_integer(values.type) and (is_long := np.abs(numbers) >= LONG_ID).any():
            bits = values.fill_null(0).to_numpy().view(np.uint64)
            return pd.util.hash_array(np.where(is_long, bits, numbers.view(np.uint64)))
        return pd.util.hash_array(numbers)
    values = values if pa.types.is_dictionary(values.type) else values.dictionary_encode()
    words = np.append(values.dictionary.cast(pa.string()).to_numpy(False), "")
    return pd.util.hash_array(words, categorize=False)[values.indices.fill_null(-1).to_numpy()]
