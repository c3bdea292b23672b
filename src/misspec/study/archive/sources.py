"""Where a study's sources go in an archive, and a configuration that finds them there."""

import copy
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from misspec.tables.store import Record
from misspec.user_files import ON_IMPORT_PATH, located

OUTSIDE, LIBRARY = "outside", "library"


class Places:
    """A source keeps its place under the study's folder. Those outside it keep theirs to each
    other, so that code still finds its neighbours."""

    def __init__(self, names: Iterable[str], base: Path) -> None:
        self.base = base
        outside = [self._path(name).parent for name in names if self._is_outside(name)]
        self.top = Path(os.path.commonpath(outside)) if outside else base

    def _path(self, name: str) -> Path:
        return Path(os.path.abspath(located(name, self.base)))

    def _is_outside(self, name: str) -> bool:
        return not name.startswith(ON_IMPORT_PATH) and not self._path(name).is_relative_to(
            self.base
        )

    def of(self, name: str) -> str:
        """`name` is a file, or a folder or a pattern of them."""
        if name.startswith(ON_IMPORT_PATH):
            return f"{LIBRARY}/{name.removeprefix(ON_IMPORT_PATH)}"
        if not self._is_outside(name):
            return self._path(name).relative_to(self.base).as_posix()
        return f"{OUTSIDE}/{self._path(name).relative_to(self.top).as_posix()}"


def table_names(config: Record) -> list[str]:
    files = [dataset["file"] for dataset in config.get("datasets", ())]
    return [name for name in (*files, config.get("uci_mirror")) if name]


def relocated(config: Record, place_of: Callable[[str], str]) -> Record:
    config = copy.deepcopy(config)
    datasets = config.get("datasets", [])
    models = [*datasets, *(own for one in datasets for own in one.get("specifications") or ())]
    sections = [part for part in config.values() if isinstance(part, dict)]
    for owner, key in ((config, "uci_mirror"), *((one, "file") for one in datasets)):
        if owner.get(key):
            owner[key] = place_of(owner[key])
    references = [*((one, "model") for one in models), *((part, "learner") for part in sections)]
    references += [
        (own, key) for part in sections for own in [part.get("designs")] if own for key in own
    ]
    for owner, key in references:
        if reference := owner.get(key):
            file, _, name = reference.rpartition(":")
            owner[key] = f"{place_of(file)}:{name}"
    return config
