"""Whether the configuration and the sources beside a study's results are those that made them.

Results travel without their sources, so only one that is there can be wrong.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from misspec.errors import InputError
from misspec.fingerprints import checksum
from misspec.methods.table import METHODS
from misspec.study.config_files import DEFAULT_FILE, changed_files
from misspec.tables.partitions import find_partitions
from misspec.tables.store import Record
from misspec.user_files import located


def working_folder(study: Path) -> Path:
    """`results/` may be a link to another disk, so no link is followed."""
    return Path(os.path.abspath(study)).parents[1]


def study_of(manifest: Record) -> str:
    return next(key for key, value in manifest["config"].items() if isinstance(value, dict | list))


def changed_sources(folder: Path, manifest: Record) -> Iterator[str]:
    base, config = working_folder(folder), manifest["config"]
    places = {located(name, base): name for name in manifest["sources"]}
    for path, name in places.items():
        if path.is_file() and checksum(path) != manifest["sources"][name]:
            yield f"{name}: this input changed after the run"
    for file in dict.fromkeys(d["file"] for d in config.get("datasets", ()) if d["file"]):
        with suppress(InputError):
            table = find_partitions(located(file, base))
            if table is None or table.is_one_file:
                continue
            for path in table.files:
                if path not in places:
                    yield f"{file}: {path.relative_to(table.root)} was added after the run"
            for path, name in places.items():
                if path.is_relative_to(table.root) and not path.exists():
                    yield f"{name}: this input was removed after the run"
    yield from changed_files(manifest.get("config_files", {}), base, study_of(manifest), config)


def doubts_on_configuration(folder: Path, manifest: Record) -> Iterator[str]:
    """Before format 4, a changed file cannot be told from a run that overrode it."""
    if "config_files" not in manifest:
        config, study = manifest["config"], study_of(manifest)
        # The list of tests was stored in full, also where the file left it to the default.
        unlisted = config | {key: config[key] | {"methods": None} for key in {"tests"} & {*config}}
        texts = (
            set(
                changed_files(
                    {str(DEFAULT_FILE): {"under": [], "values": own}},
                    working_folder(folder),
                    study,
                    own,
                )
            )
            for own in (
                config,
                unlisted if config.get("tests", {}).get("methods") == [*METHODS] else config,
            )
        )
        for text in sorted(sorted(texts, key=len)[0]):
            yield f"{text}. That is right only if the run was given other settings."
