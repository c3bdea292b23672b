"""The Parquet files of one table. This file stays cheap to import, for the Snakefile."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from misspec.errors import InputError, listing

# A larger file is cut into pieces of whole row groups. A job takes pieces up to this size too.
PIECE_BYTES = 2**28
# Small files are read together, in pieces of up to so many bytes, while that leaves so many pieces.
BUNDLE_BYTES, FEWEST_BUNDLES = 2**22, 24
# Hive's own files have no suffix.
SUFFIXES = ("", ".parquet", ".parq", ".pq")
# Writers and desktops leave these beside the data.
MARKER = re.compile(
    r"_(SUCCESS|(common_)?metadata|(committed|started)_.*)|\._.*|\.DS_Store|.*\.crc"
)
# These show a table format whose log says which files count.
LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "Spark streaming"}
ICEBERG_LOG = "metadata/*.metadata.json*"


@dataclass(frozen=True)
class Piece:
    """One of a large file's `parts`, or a run of small files. The pieces follow from the files
    alone, and never from the jobs."""

    number: int
    files: range
    part: int
    parts: int


@dataclass(frozen=True)
class Partitions:
    root: Path
    files: tuple[Path, ...]
    # These are in the folder, but are hidden or are not Parquet.
    skipped: tuple[Path, ...] = ()

    @property
    def is_one_file(self) -> bool:
        return self.files == (self.root,)

    @property
    def notes(self) -> list[str]:
        names = listing((path.relative_to(self.root) for path in self.skipped), 3)
        return (
            [f"Only Parquet files that are not hidden were read, and so not {names}."]
            if names
            else []
        )

    def name(self, file: int) -> str:
        root = "~" if self.root == Path.home() else self.root.name
        return str(root / self.files[file].relative_to(self.root))

    def names(self, first: int, last: int) -> str:
        return self.name(first) + (f" to {self.name(last)}" if last != first else "")

    @cached_property
    def _sizes(self) -> list[int]:
        return [path.stat().st_size for path in self.files]

    @cached_property
    def pieces(self) -> list[Piece]:
        found: list[tuple[range, int, int]] = []
        room, most = 0, min(BUNDLE_BYTES, PIECE_BYTES, sum(self._sizes) // FEWEST_BUNDLES)
        for file, size in enumerate(self._sizes):
            if found and size < room:
                found[-1], room = (range(found[-1][0].start, file + 1), 0, 1), room - size
            else:
                room, count = most - size, 1 + size // PIECE_BYTES
                found += [(range(file, file + 1), part, count) for part in range(count)]
        return [Piece(number, *piece) for number, piece in enumerate(found)]

    @property
    def digest(self) -> str:
        """It changes whenever a piece's number would stand for other rows."""
        listed = [(self.name(file), size) for file, size in enumerate(self._sizes)]
        return hashlib.sha256(
            repr((listed, len(self.pieces))).encode(errors="replace")
        ).hexdigest()[:16]

    def groups(self, per_group: int | None = None) -> dict[str, list[Piece]]:
        """Runs of pieces, each named by its first and last number."""
        per_group = per_group or max(round(PIECE_BYTES * len(self.pieces) / sum(self._sizes, 1)), 1)
        runs = [self.pieces[k : k + per_group] for k in range(0, len(self.pieces), per_group)]
        return {f"{run[0].number}-{run[-1].number}": run for run in runs}

    @cached_property
    def keys(self) -> list[dict[str, str | None]]:
        """Each file's Hive keys, as in year=2024."""
        if not any("=" in str(path) for path in self.files):
            return [{}] * len(self.files)
        paths = [path.relative_to(self.root) for path in self.files]
        parts = (part for path in paths for part in path.parts[:-1] if "=" in part)
        if not (names := dict.fromkeys(unquote(part.partition("=")[0]) for part in parts)):
            return [{}] * len(paths)
        import pyarrow as pa
        import pyarrow.dataset as ds

        hive = ds.HivePartitioning(pa.schema([(name, pa.string()) for name in names]))
        return [ds.get_partition_keys(hive.parse(path.as_posix())) for path in paths]

    @contextmanager
    def naming(self, file: int) -> Iterator[None]:
        """Whatever goes wrong in reading it names the file."""
        import pyarrow as pa

        try:
            yield
        except MemoryError:
            raise
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"{self.name(file)}: The file is empty, damaged or not Parquet: {error}"
            ) from None

    @contextmanager
    def opened(self, file: int, **options: Any) -> Iterator[Any]:
        import pyarrow.parquet as pq

        # Spark's dates reach the year 9999, which nanoseconds do not.
        options |= {"coerce_int96_timestamp_unit": "us", "page_checksum_verification": True}
        with self.naming(file), pq.ParquetFile(self.files[file], **options) as stored:
            yield stored

    def shape(self, file: int, hint: str) -> tuple[int, int]:
        """A file's rows, and the number of its columns that the hint may mean."""
        with self.opened(file) as stored:
            names = [*stored.schema_arrow.names, *self.keys[file]]
            return stored.metadata.num_rows, sum(is_hinted(name, hint) for name in names)

    def has_more_cells_than(self, limit: int, hint: str) -> bool:
        cells = (prod(self.shape(file, hint)) for file in range(len(self.files)))
        return any(total > limit for total in accumulate(cells))


def is_hinted(name: str, hint: str) -> bool:
    """Whether a formula, or other text that names columns, may mean this one."""
    return takes_all(hint) or is_named(name, hint)


def is_named(name: str, hint: str) -> bool:
    word = re.escape(" ".join(name.casefold().split()))
    return bool(re.search(rf"(?<!\w){word}(?!\w)", hint.casefold()))


def takes_all(hint: str) -> bool:
    return "." in re.findall(r"[\w.]+", hint)


def find_partitions(path: Path) -> Partitions | None:
    """None if it is no folder, pattern or Parquet file."""
    if path.is_file():
        return _unlogged(Partitions(path, (path,))) if _is_parquet(path) else None
    if path.is_dir():
        root, matches = path, [path]
    elif glob.has_magic(str(path)):
        root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    else:
        return None
    found = sorted({file for match in matches for file in _files_under(match)}, key=_place)
    found = [file for file in found if not MARKER.fullmatch(file.name)]
    is_data = {
        file: not any(map(_is_hidden, file.relative_to(root).parts))
        and (file.suffix.lower() in SUFFIXES or _is_parquet(file))
        for file in found
    }
    files = tuple(file for file in found if is_data[file])
    if not files:
        raise InputError(f"There is no Parquet file in {str(path)!r}.")
    return _unlogged(Partitions(root, files, tuple(file for file in found if not is_data[file])))


def _files_under(path: Path) -> list[Path]:
    """Links to folders are followed."""
    if not path.is_dir():
        return [path]
    import pyarrow as pa
    import pyarrow.dataset as ds

    base = os.path.abspath(path)
    listed = ds.dataset(base, pa.schema([]), "parquet", ignore_prefixes=[]).files
    return [path / Path(file).relative_to(base) for file in listed]


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as handle:
        return handle.read(4) == b"PAR1"


def _unlogged(partitions: Partitions) -> Partitions:
    """No file may belong to a table that has a log, from whichever folder it was reached."""
    own = {file.parent for file in partitions.files}
    places = {Path(way(folder)) for folder in own for way in (os.path.abspath, os.path.realpath)}
    for folder in sorted(places | {parent for place in places for parent in place.parents}):
        formats = [name for log, name in LOGS.items() if os.path.isdir(folder / log)]
        if folder.name == "data" and any(folder.parent.glob(ICEBERG_LOG)):
            formats, folder = ["Iceberg"], folder.parent
        if formats:
            raise InputError(
                f"{str(partitions.root)!r} has files of the {formats[0]} table {folder.name!r}, "
                "which may hold deleted rows. Export the table as plain Parquet."
            )
    return partitions


def _is_hidden(part: str) -> bool:
    """Writers leave unfinished files under such names. A key may start with an underscore."""
    return part.startswith(".") or (part.startswith("_") and "=" not in part)


def _place(path: Path) -> list[str]:
    """Part 2 comes before part 10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), part) + part for part in path.parts]
