"""A file's checksum, and the name under which results record it. This file is cheap to import."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NotRequired, TypedDict

# A smaller file is read as quickly as its checksum could be looked up.
LARGE_BYTES = 2**16
REMEMBERED = Path(".snakemake", "checksums")


class Fingerprint(TypedDict):
    sha256: str
    size: int
    # Any write moves a file's ctime, which no program can set back. So the same stamp means the
    # same content, as in git's index.
    stamp: NotRequired[str]


def checksum(path: Path) -> str:
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def _stamp(stat: os.stat_result) -> str:
    return f"{stat.st_ino}-{stat.st_size}-{stat.st_mtime_ns}-{stat.st_ctime_ns}"


def fingerprint(path: Path) -> Fingerprint:
    """Within a workflow's folder, a large file is read once for as long as it is untouched."""
    stat = path.stat()
    if stat.st_size < LARGE_BYTES:
        return {"sha256": checksum(path), "size": stat.st_size}
    memo, known = REMEMBERED / _stamp(stat), ""
    with suppress(OSError):
        known = memo.read_text()
    if len(known) != 2 * hashlib.sha256().digest_size:
        known = checksum(path)
        with suppress(OSError):
            REMEMBERED.mkdir(exist_ok=True)
            memo.write_text(known)
    return {"sha256": known, "size": stat.st_size, "stamp": memo.name}


def is_unchanged(path: Path, recorded: Fingerprint) -> bool:
    if not path.is_file() or (stat := path.stat()).st_size != recorded["size"]:
        return False
    return _stamp(stat) == recorded.get("stamp") or (
        fingerprint(path)["sha256"] == recorded["sha256"]
    )


def as_written(path: Path, written: str = "") -> str:
    """With `~` for the home folder, unless the user's own text spells that folder out."""
    home = Path.home()
    if home.name and path.is_relative_to(home) and f"{home.as_posix()}/" not in written:
        path = "~" / path.relative_to(home)
    return path.as_posix()


def from_here(path: Path) -> str:
    """The way to it from the working folder, unless that would name the home folder."""
    path, home = Path(os.path.abspath(path)), Path.home()
    if path.is_relative_to(home) and not Path.cwd().is_relative_to(home.resolve()):
        return as_written(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return Path(os.path.relpath(path)).as_posix()
