"""Columns whose type their file declares. They pass through Arrow, whole or in batches alike."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from misspec.errors import InputError
from misspec.tables.options import ReadOptions
from misspec.tables.words import is_declared_missing

# Batches hold text so, for speed.
TEXT = pa.dictionary(pa.int32(), pa.string())
# From here on a float cannot hold every whole number.
LONG_ID = 2**53
# A factor with more levels can only be a label, whose order does not matter.
MOST_LEVELS = 5000
FACTOR = b"misspec.factor"
# Each kind of column has these tests of a stored type, and is read as this one.
KINDS: dict[str, list[tuple[Callable[[Any], bool], Any]]] = {
    "numbers": [
        (pa.types.is_uint64, pa.uint64()),
        (pa.types.is_integer, pa.int64()),
        (pa.types.is_floating, pa.float64()),
        (pa.types.is_decimal, pa.float64()),
    ],
    "true or false": [(pa.types.is_boolean, pa.bool_())],
    "text": [
        (test, pa.string())
        for test in (
            *(pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view),
            *(pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary),
            pa.types.is_time,
        )
    ],
    "dates": [(pa.types.is_timestamp, pa.timestamp("us")), (pa.types.is_date, pa.timestamp("us"))],
    "durations": [(pa.types.is_duration, pa.duration("us"))],
}


def kind_of(stored: Any) -> tuple[str, Any]:
    """The kind in words, and the type that it is read as. Both are empty for any other."""
    stored = stored.value_type if pa.types.is_dictionary(stored) else stored
    if zone := getattr(stored, "tz", None):
        return f"dates in the time zone {zone}", pa.timestamp("us", zone)
    found = ((kind, read) for kind, own in KINDS.items() for test, read in own if test(stored))
    return next(found, ("", None))


def conformed(
    name: str, values: Any, options: ReadOptions, is_factor: bool, is_ordered: bool = False
) -> tuple[pa.Field, Any]:
    """The array in its kind's one type. A factor's field lists its levels."""
    if values.null_count == len(values):
        # A column with no value has no type, whatever its writer guessed.
        return pa.field(name, pa.null()), pa.nulls(len(values))
    is_coded = pa.types.is_dictionary(values.type)
    plain = _plain(name, values.dictionary if is_coded else values)
    if options.missing:
        distinct = pc.drop_null(pc.unique(plain))
        absent = is_declared_missing(distinct.to_pandas().astype(str), options.missing)
        plain = pc.if_else(
            pc.is_in(plain, distinct.filter(absent)), pa.nulls(len(plain), plain.type), plain
        )
    plain = plain.cast(pa.string()) if name in options.text else plain
    is_listed = is_coded and len(plain) <= MOST_LEVELS and not pa.types.is_temporal(plain.type)
    levels = plain.drop_null().to_pylist() if is_factor and is_listed else []
    if is_coded:
        is_text = plain.type == pa.string()
        plain = (plain.dictionary_encode() if is_text else plain).take(values.indices)
    facts = (
        {FACTOR: json.dumps([is_ordered, levels])} if is_factor or name in options.text else None
    )
    return pa.field(name, plain.type, metadata=facts), plain


def _plain(name: str, values: Any) -> Any:
    if isinstance(values.type, pa.BaseExtensionType):
        if values.type.extension_name == "pandas.period":
            periods = values.type.to_pandas_dtype().__from_arrow__(values)
            return pa.array(periods.to_timestamp(), pa.timestamp("us"))
        if values.type.extension_name == "arrow.uuid":
            values = values.storage
    stored, wanted = values.type, kind_of(values.type)[1]
    if wanted is None:
        raise InputError(f"The column {name!r} holds {stored}, not single values.")
    if pa.types.is_decimal(stored) and not stored.scale:
        # Databases export whole numbers so. Those beyond 64 bits can only be ids.
        is_short = (pc.max(pc.abs(values)).as_py() or 0) < 2**63
        wanted = pa.int64() if is_short else pa.string()
    if pa.types.is_fixed_size_binary(stored):
        return pa.array([cell and cell.hex() for cell in values.to_pylist()], pa.string())
    if pa.types.is_binary(stored) or pa.types.is_large_binary(stored):
        # pandas 2 compares text only as far as its first zero byte.
        cells = (c and c.replace(b"\0", rb"\x00") for c in values.to_pylist())
        return pa.array([c and c.decode(errors="backslashreplace") for c in cells], pa.string())
    return values.cast(wanted, safe=False)


@dataclass
class Kinds:
    """What a table's files declare of its columns. They merge to the same in any order."""

    # Each column has its kind, and a file that showed it.
    shown: dict[str, list[str]] = field(default_factory=dict)
    # Each factor has, for every way in which a file lists it, whether it is ordered and its levels.
    factors: dict[str, list[str]] = field(default_factory=dict)

    def note(self, fields: Iterable[pa.Field], file: str) -> None:
        typed = [own for own in fields if own.type != pa.null()]
        shown = {own.name: [kind_of(own.type)[0], file] for own in typed}
        factors = {own.name: [own.metadata[FACTOR].decode()] for own in typed if own.metadata}
        self.join(Kinds(shown, factors))

    def join(self, other: "Kinds") -> None:
        for column, (kind, file) in other.shown.items():
            before, place = self.shown.setdefault(column, [kind, file])
            if kind != before:
                raise InputError(
                    f"The column {column!r} holds {kind} in {file}, but {before} in {place}."
                )
            self.shown[column][1] = min(file, place)
        for column, listed in other.factors.items():
            self.factors[column] = sorted({*self.factors.get(column, ()), *listed})

    def series(self, name: str, values: Any) -> pd.Series:
        """Text that is no factor stays text, unless it comes in a dictionary."""
        if values.type == pa.null():
            return pd.Series(np.nan, range(len(values)))
        if name in self.factors and values.type == pa.string():
            values = values.dictionary_encode()
        if pa.types.is_integer(values.type) and values.null_count and _is_long(values):
            series = values.to_pandas(types_mapper=_NULLABLE.get)
        else:
            is_number = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
            series = (
                pd.Series(values.to_numpy(False), copy=False) if is_number else values.to_pandas()
            )
        if name not in self.factors and not pa.types.is_dictionary(values.type):
            return series
        if pa.types.is_integer(values.type):
            series = values.to_pandas(types_mapper=_NULLABLE.get) if values.null_count else series
        series = series.astype("category")
        is_ordered, levels = self._levels(name)
        seen = series.cat.categories
        known = seen.get_indexer(pd.Index(levels)) if levels else np.empty(0, int)
        order = seen[known[known >= 0]].append(seen.delete(known[known >= 0]).sort_values())
        return series.cat.reorder_categories(order, ordered=is_ordered)

    def frame(self, table: pa.Table) -> pd.DataFrame:
        pairs = zip(table.column_names, table.columns, strict=True)
        return pd.DataFrame({name: self.series(name, values) for name, values in pairs}, copy=False)

    def _levels(self, name: str) -> tuple[bool, list[Any]]:
        """An order that every file's own agrees with, by a topological sort."""
        listed = [json.loads(text) for text in self.factors.get(name, ())]
        is_ordered, lists = any(own[0] for own in listed), [own[1] for own in listed]
        if len(lists) == 1:
            return is_ordered, list(dict.fromkeys(lists[0]))
        if all(own == sorted(own) for own in lists):
            return is_ordered, []
        graph = TopologicalSorter[Any](dict.fromkeys(chain(*lists), ()))
        for earlier, later in chain(*map(pairwise, lists)):
            graph.add(later, earlier)
        try:
            return is_ordered, list(graph.static_order())
        except CycleError:
            if is_ordered:
                raise InputError(f"The files order the levels of {name!r} differently.") from None
            return False, []


_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def _is_long(values: Any) -> bool:
    return any(abs(end or 0) >= LONG_ID for end in pc.min_max(values).as_py().values())


def spelled_out(values: Any) -> Any:
    """Text without its dictionary."""
    return values.cast(pa.string()) if values.type == TEXT else values


def joined(tables: list[pa.Table]) -> pa.Table:
    """Whole numbers give way to fractions, and a column with no value to any."""
    schema = pa.unify_schemas([table.schema for table in tables], promote_options="permissive")
    return pa.concat_tables([t if t.schema == schema else t.cast(schema, False) for t in tables])


def pandas_facts(schema: pa.Schema) -> tuple[set[str], dict[str, bool]]:
    """The columns that only hold a frame's index; and the factors, with whether each is ordered.
    Parquet keeps the dictionary of text alone, so other factors show in pandas' own record."""
    facts: Mapping[str, Any] = schema.pandas_metadata or {}
    index = {name for name in facts.get("index_columns", ()) if isinstance(name, str)}
    index |= {name for name in schema.names if name.startswith("__index_level_")}
    factors = {
        own["field_name"]: bool(own["metadata"]["ordered"])
        for own in facts.get("columns", ())
        if own["pandas_type"] == "categorical"
    }
    return index, factors | {
        f.name: f.type.ordered for f in schema if pa.types.is_dictionary(f.type)
    }
