"""The first pass: what the files hold, and a sample of their rows.

A kept row belongs to a stratum, which keeps its few rows of lowest rank. So surveys merge to the
same rows in any order.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from threading import Lock
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from misspec.dependence.correlation import Correlation
from misspec.doubts import Doubt
from misspec.errors import InputError
from misspec.intake.formula.matrices import width_of
from misspec.intake.formula.source import parse_for
from misspec.numerics.arrays import Flags, Ints
from misspec.numerics.threads import thread_map
from misspec.partitioned.source import MOST_THREADS, UNIT, Source, hashed
from misspec.structure.neighbours import ROWS as HEAD_ROWS
from misspec.tables.declared import MOST_LEVELS, TEXT, Kinds, joined, spelled_out
from misspec.tables.partitions import Piece
from misspec.tables.store import Record

SAMPLE_ROWS = 150_000
# Each level of a factor keeps so many rows, which start its coefficient.
LEVEL_ROWS = 50
# Clusters are counted exactly up to here. Beyond, so many give their number within 1%.
COUNTED_CLUSTERS = 100_000
# These strata are the random sample and the table's first rows. All others hold a level, a missing
# value, or a column's smallest or largest value.
RANDOM, HEAD = range(2)
FIRST_LEVEL = np.uint64(2**63)
PLACE, STRATUM, RANK = "(place)", "(stratum)", "(rank)"
BOOKKEEPING = (PLACE, STRATUM, RANK, "(quota)")


@dataclass(frozen=True)
class Related:
    """What the table's first rows and its sample showed of related rows."""

    # So many neighbouring rows of a file are one unit, as the note says.
    run: int = 1
    in_order: Correlation | None = None
    note: str = ""
    doubts: tuple[Doubt, ...] = ()
    # The units are the groups of this column, if it is named. Each has about `size` rows.
    id_column: str = ""
    size: float = 1

    @property
    def has_units(self) -> bool:
        return self.run > 1 or bool(self.id_column)

    @classmethod
    def from_stored(cls, stored: Record) -> Self:
        in_order = stored["in_order"] and Correlation(**stored["in_order"])
        doubts = tuple(Doubt(**doubt) for doubt in stored["doubts"])
        return replace(cls(**stored), in_order=in_order, doubts=doubts)


@dataclass
class Survey:
    tables: list[pa.Table] = field(default_factory=list)
    kinds: Kinds = field(default_factory=Kinds)
    # These count all rows, the complete ones, and each column's missing values.
    counts: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    # By the piece's number, these are its rows, and its least and greatest outcome.
    pieces: dict[str, list[Any]] = field(default_factory=dict)
    # The clusters with the smallest priorities have these.
    clusters: Ints = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    # No row with a larger priority can enter the random sample.
    threshold: int = 2**64 - 1
    related: Related = field(default_factory=Related)

    def add(self, other: "Survey") -> None:
        self.kinds.join(other.kinds)
        self.tables += map(self._contenders, other.tables)
        self.counts.update(other.counts)
        self.missing.update(other.missing)
        for number, own in other.pieces.items():
            rows, *ends = self.pieces.get(number, [0])
            ends += own[1:]
            self.pieces[number] = [rows + own[0], *([min(ends), max(ends)] if ends else [])]
        self.clusters = np.union1d(self.clusters, other.clusters)[:COUNTED_CLUSTERS]
        if sum(map(len, self.tables[1:])) > SAMPLE_ROWS:
            self._prune()

    def _contenders(self, table: pa.Table) -> pa.Table:
        """Most of a job's own sample cannot enter the whole table's."""
        is_out = (table[STRATUM].to_numpy() == RANDOM) & (table[RANK].to_numpy() > self.threshold)
        return table.filter(~is_out) if is_out.any() else table

    @property
    def table(self) -> pa.Table:
        """The kept rows, by stratum and rank. A row may stand in several strata."""
        self._prune()
        return self.tables[0]

    def _prune(self) -> None:
        table = (
            joined(self.tables)
            if self.tables
            else pa.table({n: pa.array([], pa.uint64()) for n in BOOKKEEPING})
        )
        place, stratum, rank, quota = (table[name].to_numpy() for name in BOOKKEEPING)
        order = np.lexsort((place, rank, stratum))
        within = np.arange(len(order)) - np.searchsorted(stratum[order], stratum[order])
        kept = order[within < quota[order]]
        self.tables = [table.take(kept).combine_chunks()]
        if len(kept) >= SAMPLE_ROWS and stratum[kept[SAMPLE_ROWS - 1]] == RANDOM:
            self.threshold = int(rank[kept[SAMPLE_ROWS - 1]])
        if np.count_nonzero(within == 0) > 4 * MOST_LEVELS:
            raise InputError(f"The model's factors have over {4 * MOST_LEVELS:,} levels in all.")

    @property
    def levels(self) -> list[int]:
        """A number for each level of each factor."""
        strata = np.unique(self.table[STRATUM].to_numpy())
        return strata[strata >= FIRST_LEVEL].tolist()

    def added_columns(self, source: Source) -> int:
        """About how many columns the factors, splines and products add to the design."""
        request = source.request
        if not self.counts["complete"] or request.roles.predictions is not None:
            return 0
        firsts = np.unique(self.table[STRATUM].to_numpy(), return_index=True)[1]
        frame = self.table.select(source.columns.used).take(firsts).to_pandas()
        regressors = parse_for(request.model, frame, request.roles).regressors
        return max(width_of(regressors, frame)[0] - frame.shape[1], 0)

    @property
    def is_sorted_by_outcome(self) -> bool:
        """Then neighbours are alike, and files differ, for no fault of the rows."""
        ranges = sorted(own[1:] for own in self.pieces.values() if own[1:])
        return len(ranges) > 1 and all(one[1] <= other[0] for one, other in pairwise(ranges))

    @property
    def record(self) -> Record:
        parts = {name: getattr(self, name) for name in ("counts", "missing", "pieces")}
        parts |= {"kinds": self.kinds.shown, "factors": self.kinds.factors}
        return {n: dict(sorted(part.items())) for n, part in parts.items()} | {
            "clusters": self.clusters.tolist(),
            "related": asdict(self.related),
        }

    @classmethod
    def from_stored(cls, table: pa.Table, record: Record) -> Self:
        tables = [table.replace_schema_metadata()] if len(table) else []
        counts, missing = Counter[str](record["counts"]), Counter[str](record["missing"])
        clusters = np.array(record["clusters"], dtype=np.uint64)
        return cls(
            tables,
            Kinds(record["kinds"], record["factors"]),
            counts,
            missing,
            record["pieces"],
            clusters,
            related=Related.from_stored(record["related"]),
        )


def survey_pieces(source: Source, pieces: list[Piece]) -> Survey:
    for name in {*BOOKKEEPING, UNIT} & set(source.columns.used):
        raise InputError(
            f"A table in batches keeps the name {name!r} for itself. Rename the column."
        )
    whole, lock = Survey(), Lock()

    def survey(piece: Piece) -> None:
        for places, table in source.batches(piece):
            found = _of_batch(source, piece, places, table, whole)
            with lock:
                whole.add(found)

    thread_map(survey, pieces, MOST_THREADS)
    return whole


def _of_batch(source: Source, piece: Piece, places: Ints, table: pa.Table, whole: Survey) -> Survey:
    columns, found, priority = source.columns, Survey(), source.priorities(places)
    found.kinds.note(table.schema, name := source.files_of(places))
    complete = np.ones(len(table), dtype=bool)
    # Each is some rows, their strata, their ranks, and how many rows such a stratum keeps.
    strata: list[tuple[Any, Any, Any, int]] = []
    for number, column in enumerate(columns.used, 1):
        if (is_missing := _is_missing(table[column])).any():
            complete &= ~is_missing
            found.missing[column] = int(is_missing.sum())
            rows = _lowest(np.flatnonzero(is_missing), priority, LEVEL_ROWS)
            strata.append((rows, 3 * number, priority[rows], LEVEL_ROWS))
    for column in (c for c in columns.weights if found.kinds.shown.get(c, [""])[0] == "numbers"):
        complete &= table[column].to_numpy() != 0
    usable, ends = np.flatnonzero(complete), list[float]()
    for number, column in enumerate(columns.used if len(usable) else (), 1):
        values = table[column]
        is_factor = column in (*columns.forced, *found.kinds.factors) or values.type in (
            TEXT,
            pa.bool_(),
        )
        if values.type != TEXT:
            plain = (
                values.to_numpy() if len(usable) == len(table) else values.take(usable).to_numpy()
            )
            plain = plain.astype(float) if plain.dtype.kind in "biu" else plain
            plain = plain.view(np.int64).astype(float) if plain.dtype.kind in "mM" else plain
            low, high = plain.argmin(), plain.argmax()
            strata.append((usable[[low]], 3 * number + 1, _in_order(plain[[low]]), 1))
            strata.append((usable[[high]], 3 * number + 2, _in_order(-plain[[high]]), 1))
            is_factor |= (plain[low], plain[high]) == (0, 1) and not (plain % 1).any()
            ends = [float(plain[low]), float(plain[high])] if [column] == columns.outcome else ends
        elif [column] == columns.outcome:
            ends = [float(end(hashed(values)[usable])) for end in (np.min, np.max)]
        if is_factor and column in columns.fitted:
            strata += _levels(
                hashed(values) + np.uint64(number), usable, priority, f"{name}: {column!r}"
            )
    rows = _lowest(np.flatnonzero(complete & (priority <= whole.threshold)), priority, SAMPLE_ROWS)
    strata.append((rows, RANDOM, priority[rows], SAMPLE_ROWS))
    # Rows after the table's first few need not be copied.
    before = sum(own[0] for k, own in list(whole.pieces.items()) if int(k) <= piece.number)
    if before < HEAD_ROWS:
        strata.append((np.arange(min(HEAD_ROWS, len(table))), HEAD, places[:HEAD_ROWS], HEAD_ROWS))
    if columns.clusters:
        found.clusters = np.sort(pd.unique(source.units(places, table)[usable]))[:COUNTED_CLUSTERS]
    found.counts.update(rows=len(table), complete=len(usable))
    found.pieces[str(piece.number)] = [len(table), *ends]
    found.tables.append(_kept(table, places, strata))
    return found


def _is_missing(values: Any) -> Flags:
    if values.type == pa.float64():
        return np.isnan(values.to_numpy())
    return pc.is_null(values).to_numpy() if values.null_count else np.zeros(1, dtype=bool)


def _in_order(values: Any) -> Ints:
    """Unsigned integers that sort as these numbers do."""
    bits = (values.astype(float) + 0.0).view(np.uint64)
    return np.where(bits >> 63, ~bits, bits | np.uint64(2**63))


def _lowest(rows: Ints, priority: Ints, count: int) -> Ints:
    return rows if len(rows) <= count else rows[np.argpartition(priority[rows], count)[:count]]


def _levels(labels: Ints, usable: Ints, priority: Ints, subject: str) -> Iterator[Any]:
    codes, distinct = pd.factorize(labels[usable])
    if len(distinct) > MOST_LEVELS:
        raise InputError(
            f"{subject} has over {MOST_LEVELS:,} levels, too many for a model. "
            "If it holds numbers or dates, store it as such."
        )
    # Only a row of low priority can be among its level's first. This bound fails once in 10^30.
    bound = 5 * LEVEL_ROWS / np.bincount(codes) * 2.0**64
    rows = usable[priority[usable] <= bound[codes]]
    yield rows, labels[rows] | FIRST_LEVEL, priority[rows], LEVEL_ROWS


def _kept(table: pa.Table, places: Ints, strata: list[tuple[Any, Any, Any, int]]) -> pa.Table:
    rows = np.concatenate([own[0] for own in strata])
    table = table.take(rows)
    # A dictionary would bring all the batch's words along.
    table = pa.table(list(map(spelled_out, table.columns)), table.column_names)
    table = table.append_column(PLACE, pa.array(places[rows].astype(np.uint64)))
    for j, name in enumerate(BOOKKEEPING[1:], 1):
        parts = [np.broadcast_to(np.asarray(own[j], np.uint64), len(own[0])) for own in strata]
        table = table.append_column(name, pa.array(np.concatenate(parts)))
    return table
