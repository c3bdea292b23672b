"""Checking stored results: every checksum, then every statistic and p-value from its inputs.

An audit reads numbers only. It evaluates no formula and runs no user's file.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from misspec.errors import InputError
from misspec.fingerprints import checksum
from misspec.study.audit_sources import changed_sources, doubts_on_configuration
from misspec.study.paths import MANIFEST, SEPARATOR
from misspec.study.provenance import digest_of
from misspec.study.recompute import check_pvalue, check_rates, check_tables, recompute_test
from misspec.study.stored_appendix import check_appendix
from misspec.study.stored_power import check_power
from misspec.study.stored_repair import check_repair
from misspec.tables.store import Record, read_json, read_parquet_record

Progress = Callable[[str], object]
# Whether an archive holds a study's file as it was written.
Kept = Callable[[Path, str], bool]


@dataclass
class Audit:
    files: int = 0
    recomputed: int = 0
    problems: list[str] = field(default_factory=list)
    # The stored files do not allow these to be recomputed.
    gaps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    studies: list[Path] = field(default_factory=list)


def audit(root: Path, progress: Progress = lambda step: None, is_kept: Kept | None = None) -> Audit:
    """An archive checks its own sources, and says which files it has kept."""
    manifests = sorted([*root.glob(MANIFEST), *root.glob(f"*/{MANIFEST}")])
    if not manifests:
        raise InputError(f"{root} holds no finished study: there is no {MANIFEST} in it.")
    report = Audit()
    for config in root.glob("*/config.json"):
        if not config.with_name(MANIFEST).exists():
            report.problems.append(f"{config.with_name(MANIFEST)}: missing; did the run finish?")
    for path in manifests:
        try:
            _audit_study(root, path, report, progress, is_kept)
        except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
            report.problems.append(f"{path}: cannot be audited: {error!r}")
    return report


def _audit_study(
    root: Path, path: Path, report: Audit, progress: Progress, is_kept: Kept | None
) -> None:
    folder, manifest = path.parent, read_json(path)
    names = list(manifest["files"])
    report.files += len(names)
    kept = [name for name in names if is_kept is None or is_kept(folder, name)]
    changed, has_rows = list(_changed_files(path, manifest, kept)), len(kept) == len(names)
    report.problems += [problem for problem in changed if problem not in report.problems]
    if "config" not in manifest:
        # This one covers the front page.
        return
    report.studies.append(folder)
    if is_kept is None:
        report.problems += changed_sources(folder, manifest)
        report.notes += doubts_on_configuration(folder, manifest)
    is_linked = folder.name == "datasets" and (root / "index.html").exists()
    if is_linked and manifest["format_version"] > 3 and not (root / MANIFEST).exists():
        report.problems.append(f"{root / 'index.html'}: not covered, since {MANIFEST} is missing")
    if changed:
        return
    report.problems += dict.fromkeys(_changed_between_steps(folder, manifest, kept))
    for name in names:
        if name.endswith("/bootstrap.json"):
            place = (folder / name).parent
            progress(f"Recomputing {place}")
            sums = [folder / n for n in names if (folder / n).parent == place / "scores"]
            problems, gap = recompute_test(place, sums) if has_rows else (check_pvalue(place), "")
            report.problems += problems
            report.gaps += [f"{place}: could not recompute {gap}."] if gap else []
            report.recomputed += 0 if gap else 1
            if read_json(folder / name).get("withheld"):
                report.notes.append(f"{place}: the verdict is withheld.")
        if name.endswith("/repair/repair.json") and has_rows:
            report.problems += check_repair((folder / name).parent)
            report.recomputed += 1
        if name.endswith("/power.json"):
            report.problems += check_power((folder / name).parent)
            report.recomputed += 1
    if "summary.csv" in names:
        report.problems += check_tables(folder)
    for name in (name for name in names if re.fullmatch(r"tables/.*\.csv", name)):
        report.problems += check_appendix(folder / name)
    if "rates.csv" in names:
        progress(f"Recomputing {folder / 'rates.csv'}")
        report.problems += check_rates(folder, names, manifest["config"])
        report.recomputed += 1


def _changed_files(path: Path, manifest: Record, names: list[str]) -> Iterator[str]:
    folder = path.parent
    if digest_of(manifest) != manifest["digest"]:
        yield f"{path}: changed"
    for name in names:
        if not (folder / name).is_file():
            yield f"{folder / name}: missing"
        elif checksum(folder / name) != manifest["files"][name]:
            later = ", so the front page is out of date" if name.endswith(MANIFEST) else ""
            yield f"{folder / name}: changed since it was written{later}"


def _changed_between_steps(folder: Path, manifest: Record, names: list[str]) -> Iterator[str]:
    """Each step recorded its inputs' checksums, which shows an edit under a new manifest."""
    readers = {".json": read_json, ".parquet": read_parquet_record}
    for name in names:
        if not (read := readers.get(Path(name).suffix)):
            continue
        record = read(folder / name)
        for given, recorded in record.get("inputs", {}).items():
            # They were recorded as results/STUDY/NAME.
            used = "/".join(Path(given).parts[2:]) if Path(given).parts[0] == "results" else ""
            if manifest["files"].get(used, recorded) != recorded:
                yield f"{folder / used}: changed after a later step had read it"
        if keys := _other_settings(name, record, manifest["config"]):
            yield f"{folder / name}: not made with this study's {', '.join(keys)}"


def _other_settings(name: str, record: Record, config: Record) -> list[str]:
    """The keys in which what a step was told differs from the study's configuration."""
    if name == "config.json":
        return ["configuration"] if record["config"] != config else []
    settings, parts = record.get("settings", {}), Path(name).parts
    table, _, own = parts[1].partition(SEPARATOR) if parts[0] == "data" else ("", "", "")
    entry: Record = next((d for d in config.get("datasets", ()) if d["name"] == table), {})
    for listed in (one for one in entry.get("specifications") or () if one["name"] == own):
        entry = entry | listed | {"name": parts[1]}
    study = {**config, **config.get("tests", {}), **config.get("empirical", {})}
    pairs = [(settings.get("dataset", {}), entry), (settings.get("test", {}), study)]
    return [key for own, whole in pairs for key in own if whole.get(key, own[key]) != own[key]]
