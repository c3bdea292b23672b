"""Auditing an archive. It is a stranger's file, so no name in it may lead outside its folder."""

import json
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from misspec.errors import InputError
from misspec.fingerprints import checksum
from misspec.study.archive.sources import LIBRARY, relocated
from misspec.study.archive.without_rows import is_whole
from misspec.study.audit import Audit, Progress, audit
from misspec.study.paths import CONTENTS, CRATE, DATA_STUDIES, MANIFEST, RESULTS
from misspec.study.rerun import computed_again
from misspec.tables.limits import GIB, MAX_UNPACKED_BYTES
from misspec.tables.store import Record, read_json

MOST_FILES = 100_000
WITHOUT_ROWS = (
    "The archive holds no rows. Checked: every file's checksum, each p-value against its stored "
    "draws, and the tables against those. Not checked: θ, the statistics, the draws themselves, "
    "the findings, the gaps and the repairs."
)


def is_archive(path: Path) -> bool:
    return path.is_file() or (path / CONTENTS).is_file()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Its folder, which it may be already."""
    if path.is_dir():
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="misspec-") as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                _check_members(archive.infolist())
                # No member can be longer than it says, and a link is written as a plain file.
                archive.extractall(scratch)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise InputError(f"{path} is no archive that can be read: {error}.") from None
        yield Path(scratch)


def _check_members(members: list[zipfile.ZipInfo]) -> None:
    if (
        sum(member.file_size for member in members) > MAX_UNPACKED_BYTES
        or len(members) > MOST_FILES
    ):
        raise InputError(
            f"The archive is too large: the limits are {MAX_UNPACKED_BYTES / GIB:g} GiB unpacked, "
            f"and {MOST_FILES:,} files. If you trust it, unpack it and audit its folder."
        )
    names = [_inside(member.filename) for member in members]
    if len(set(names)) < len(names) or not {CONTENTS, CRATE} <= set(names):
        raise InputError("This zip is no archive from `misspec pack`, or names a file twice.")


def _inside(name: str) -> str:
    """Windows' rules take both kinds of slash."""
    if (path := PureWindowsPath(name)).anchor or ".." in path.parts:
        raise InputError(f"The archive names {name!r}, which is outside its own folder.")
    return name


def audit_archive(root: Path, progress: Progress) -> Audit:
    try:
        return _audited(root, progress)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        return Audit(problems=[f"The archive cannot be audited: {error!r}"])


def _audited(root: Path, progress: Progress) -> Audit:
    contents, graph = read_json(root / CONTENTS), json.loads((root / CRATE).read_bytes())["@graph"]
    listed = {_inside(own["name"]): own["sha256"] for own in graph if "sha256" in own}
    present = {path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()}
    problems = [f"{name}: missing" for name in sorted(listed.keys() - present)]
    problems += [f"{name}: added after packing" for name in sorted(present - {*listed, CRATE})]
    changed = (
        name for name in sorted(present & {*listed}) if checksum(root / name) != listed[name]
    )
    problems += [f"{name}: changed after packing" for name in changed]
    for path in [] if problems else root.glob(f"{RESULTS.name}/**/{MANIFEST}"):
        manifest = read_json(path)
        for name in manifest["files"]:
            _inside(name)
        for name, recorded in manifest.get("sources", {}).items():
            place = _inside(contents["sources"][name])
            if listed.get(place, "" if contents["has_data"] else recorded) != recorded:
                problems.append(f"{place}: not the source that made the results")
    if problems:
        return Audit(problems=problems)

    def is_kept(folder: Path, name: str) -> bool:
        return contents["has_data"] or folder.name not in DATA_STUDIES or is_whole(name)

    report = audit(root / RESULTS, progress, is_kept)
    report.files = len(listed)
    report.notes += [] if contents["has_data"] else [WITHOUT_ROWS]
    return report


def rerun_archive(root: Path, report: Audit, run: Callable[[list[str]], int]) -> int:
    """As `rerun_study`, from the archive's own copies of the sources."""
    contents, compared = read_json(root / CONTENTS), 0
    if not contents["has_data"]:
        raise InputError("This archive holds no data, so it cannot be rerun. It needs --with-data.")
    with tempfile.TemporaryDirectory(prefix="misspec-") as scratch:
        place, config = Path(scratch, "study"), Path(scratch, "config.json")
        place.mkdir()
        for name in set(map(_inside, contents["sources"].values())):
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(root / name, place / name)
        paths = os.environ.get("PYTHONPATH"), str(place / LIBRARY)
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        for folder in report.studies:
            given = contents["configs"][folder.name]
            if _without_places(given) != _without_places(read_json(folder / MANIFEST)["config"]):
                report.problems.append(
                    f"{CONTENTS}: not the configuration that made {folder.name}/"
                )
            config.write_text(json.dumps(given))
            compared += computed_again(folder, place, config, report, run)
    return compared


def _without_places(config: Record) -> Record:
    return relocated(config, lambda name: "")
