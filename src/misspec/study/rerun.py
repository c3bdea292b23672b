"""Computing a study again from its sources, in a scratch folder. This runs the study's code."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

from misspec.errors import InputError, listing
from misspec.study.audit import Audit
from misspec.study.audit_sources import study_of, working_folder
from misspec.study.comparison import Comparison
from misspec.study.config_files import DEFAULT_FILE
from misspec.study.paths import MANIFEST, RESULTS
from misspec.tables.store import read_json
from misspec.user_files import located

# A run writes to these, or takes its settings from them.
NOT_LINKED = {RESULTS.name, ".snakemake", "logs", "profiles", DEFAULT_FILE.name}


def rerun_study(folder: Path, report: Audit, run: Callable[[list[str]], int]) -> int:
    """The number of files compared. `run` takes Snakemake's arguments, and gives its status."""
    manifest, base = read_json(folder / MANIFEST), working_folder(folder)
    sources = list(manifest["sources"])
    # A workflow that has ours as a module may make a source under results/.
    beside = [Path(name) for name in sources if Path(name).parts[0] in NOT_LINKED]
    if absent := [name for name in sources if not located(name, base).is_file()]:
        raise InputError(f"{folder} cannot be computed again without {listing(absent)}.")
    with tempfile.TemporaryDirectory(prefix="misspec-") as scratch:
        depth = max((Path(name).parts.count("..") for name in sources), default=0)
        place = _mirror(base.resolve(), Path(scratch), depth)
        for path in beside:
            (place / path).parent.mkdir(parents=True, exist_ok=True)
            (place / path).symlink_to(base / path)
        (config := Path(scratch, ".config.json")).write_text(json.dumps(manifest["config"]))
        return computed_again(folder, place, config, report, run)


def computed_again(
    folder: Path, place: Path, config: Path, report: Audit, run: Callable[[list[str]], int]
) -> int:
    """Run the study of that `folder` in another `place`, and compare."""
    target = RESULTS / study_of(read_json(folder / MANIFEST)) / MANIFEST
    if run([target.as_posix(), "--directory", str(place), "--configfile", str(config)]):
        report.problems.append(f"{folder}: could not be computed again")
        return 0
    comparison = Comparison(folder, (place / target).parent)
    report.problems += comparison.problems()
    report.notes += comparison.notes
    return len(comparison.names)


def _mirror(base: Path, scratch: Path, depth: int) -> Path:
    """Links to all that is around the study, up to `depth` folders above it, so that relative
    paths hold. It gives the study's own place."""
    levels = [*reversed(base.parents[:depth]), base]
    place = scratch / "study"
    for level, below in zip(levels, [*levels[1:], None], strict=True):
        place.mkdir()
        for entry in level.iterdir():
            if entry != below and (below or entry.name not in NOT_LINKED):
                (place / entry.name).symlink_to(entry)
        place = place / below.name if below else place
    return place
