"""The Parquet files of one table. This file stays cheap to import, for the Snakefile."""

import glob
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from misspec.errors import InputError, listing

# A larger file is cut into pieces of whole row groups. A job takes pieces up to this size too.
PIECE_BYTES = 2**28
# Hive's own files have no suffix.
SUFFIXES = ("", ".parquet", ".parq", ".pq")
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# These folders show a table format whose log says which files count.
LOGGED_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


@dataclass(frozen=True)
class Piece:
    """One of a file's `parts`. The pieces follow from the files alone, and never from the jobs."""

    number: int
    file: int
    part: int
    parts: int


@dataclass(frozen=True)
class Partitions:
    root: Path
    files: tuple[Path, ...]
    # These are in the folder, but are not named as Parquet files are.
    skipped: tuple[Path, ...] = ()

    @property
    def is_one_file(self) -> bool:
        return self.files == (self.root,)

    @property
    def notes(self) -> list[str]:
        names = listing((path.relative_to(self.root) for path in self.skipped), 3)
        return [f"Only Parquet files were read, and so not {names}."] if names else []

    def name(self, file: int) -> str:
        root = "~" if self.root == Path.home() else self.root.name
        return str(root / self.files[file].relative_to(self.root))

    @cached_property
    def _sizes(self) -> list[int]:
        return [path.stat().st_size for path in self.files]

    @cached_property
    def pieces(self) -> list[Piece]:
        counts = [1 + size // PIECE_BYTES for size in self._sizes]
        found = [(file, k, count) for file, count in enumerate(counts) for k in range(count)]
        return [Piece(number, *piece) for number, piece in enumerate(found)]

    @property
    def digest(self) -> str:
        """It changes whenever a piece's number would stand for other rows."""
        listed = [(self.name(file), size) for file, size in enumerate(self._sizes)]
        return hashlib.sha256(repr(listed).encode(errors="replace")).hexdigest()[:16]

    def groups(self, per_group: int | None = None) -> dict[str, list[Piece]]:
        """Runs of pieces, each named by its first and last number."""
        per_group = per_group or max(round(PIECE_BYTES * len(self.pieces) / sum(self._sizes, 1)), 1)
        runs = [self.pieces[k : k + per_group] for k in range(0, len(self.pieces), per_group)]
        return {f"{run[0].number}-{run[-1].number}": run for run in runs}

    @cached_property
    def keys(self) -> list[dict[str, Any]]:
        """Each file's Hive keys, as in year=2024. A key is numeric if all its values are."""
        found: list[dict[str, Any]] = []
        for path in self.files:
            pairs = (part.partition("=") for part in path.relative_to(self.root).parts[:-1])
            named = {unquote(key): unquote(value) for key, sign, value in pairs if sign}
            found.append({k: None if v == HIVE_NULL else v for k, v in named.items()})
        for key in {key for own in found for key in own}:
            holders = [own for own in found if own.get(key) is not None]
            for pattern, kind in ((r"-?\d{1,18}", int), (r"-?\d+(\.\d+)?", float)):
                if all(re.fullmatch(pattern, own[key]) for own in holders):
                    for own in holders:
                        own[key] = kind(own[key])
                    break
        return found

    @contextmanager
    def opened(self, file: int, **options: Any) -> Iterator[Any]:
        """Whatever goes wrong in reading it names the file."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with pq.ParquetFile(self.files[file], **options) as stored:
                yield stored
        except (OSError, pa.ArrowException) as error:
            raise InputError(
                f"{self.name(file)}: The file is empty, damaged or not Parquet: {error}"
            ) from None

    def has_more_cells_than(self, limit: int, hint: str) -> bool:
        """One file counts whole, as it would be loaded. Of several, only the wanted columns do."""
        cells = 0
        for file in range(len(self.files)):
            with self.opened(file) as stored:
                names = [*stored.schema_arrow.names, *self.keys[file]]
                names = names if self.is_one_file else [n for n in names if is_hinted(n, hint)]
                cells += stored.metadata.num_rows * len(names)
            if cells > limit:
                return True
        return False


def is_hinted(name: str, hint: str) -> bool:
    """Whether a formula, or other text that names columns, may mean this one."""
    word = re.escape(" ".join(name.casefold().split()))
    return takes_all(hint) or bool(re.search(rf"(?<!\w){word}(?!\w)", hint.casefold()))


def takes_all(hint: str) -> bool:
    return "." in re.findall(r"[\w.]+", hint)


def find_partitions(path: Path) -> Partitions | None:
    """None if it is no folder, pattern or Parquet file."""
    if path.is_file():
        with path.open("rb") as handle:
            return Partitions(path, (path,)) if handle.read(4) == b"PAR1" else None
    if path.is_dir():
        root, matches = path, [path]
    elif glob.has_magic(str(path)):
        root = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    else:
        return None
    for folder, name in LOGGED_FORMATS.items():
        if (root / folder).is_dir():
            raise InputError(
                f"{str(root)!r} is a {name} table, whose folder may hold deleted rows. "
                "Export it as plain Parquet."
            )
    found = {
        p for one in matches for p in (one.rglob("*") if one.is_dir() else [one]) if p.is_file()
    }
    shown = sorted(
        (p for p in found if not any(map(_is_hidden, p.relative_to(root).parts))), key=_place
    )
    files = tuple(p for p in shown if p.suffix.lower() in SUFFIXES)
    if not files:
        raise InputError(f"There is no Parquet file in {str(path)!r}.")
    return Partitions(root, files, tuple(p for p in shown if p.suffix.lower() not in SUFFIXES))


def _is_hidden(part: str) -> bool:
    """Writers leave markers and unfinished files under such names."""
    return part.startswith((".", "_")) and "=" not in part


def _place(path: Path) -> list[str]:
    """Part 2 comes before part 10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), part) + part for part in path.parts]
