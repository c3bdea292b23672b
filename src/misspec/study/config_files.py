"""What the configuration files said when a study ran. This file stays cheap to import.

A run may override its files, so their own values are recorded beside the resolved ones.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from misspec.errors import InputError
from misspec.fingerprints import from_here
from misspec.study.config import keys_of, load_config
from misspec.tables.store import Record
from misspec.user_files import located

DEFAULT_FILE = Path("config.yaml")


def _read(path: Path) -> Any:
    parse = json.loads if path.suffix == ".json" else yaml.safe_load
    return json.loads(json.dumps(parse(path.read_bytes()) or {}, default=str))


def _resolved(given: Record, study: str) -> Record | None:
    """Formats 1 and 2 wrote an empty list for a key that was not set."""
    with suppress(InputError):
        text = json.dumps(load_config(given).resolved(study))
        return dict(
            json.loads(
                text, object_hook=lambda own: {k: v for k, v in own.items() if v not in (None, [])}
            )
        )
    return None


def _sections(content: Any, under: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(content, dict):
        yield under, content
        for key, value in content.items():
            yield from _sections(value, (*under, key))


def snapshot(paths: Iterable[Path], study: str, given: Record) -> Record:
    """Inside another workflow, the keys that we were `given` may stand under one of its own."""
    found = {}
    for path in (DEFAULT_FILE, *paths):
        with suppress(OSError, ValueError, yaml.YAMLError):
            sections = _sections(_read(path) if path.exists() else {})
            ours = ((under, own) for under, own in sections if own.keys() <= given.keys())
            for under, own in ours:
                if own or not under:
                    values = {key: own[key] for key in keys_of(study) if key in own}
                    found[from_here(path)] = {"under": under, "values": values}
                    break
    return found


def changed_keys(path: Path, then: Record, study: str, resolved: Record) -> list[str]:
    """The keys in which the file no longer says what it did, nor what the study ran with."""
    content = _read(path)
    for key in then["under"]:
        content = content.get(key) or {}
    old, new = then["values"], {key: content[key] for key in keys_of(study) if key in content}
    filled_old, filled_new = _resolved(old, study), _resolved(new, study)
    if filled_new is not None and filled_new == (_resolved(resolved, study) or resolved):
        return []
    if filled_old is not None and filled_new is not None:
        old, new = filled_old, filled_new
    return [key for key in keys_of(study) if old.get(key) != new.get(key)]


def changed_files(recorded: Record, base: Path, study: str, resolved: Record) -> Iterator[str]:
    for name, then in recorded.items():
        if (path := located(name, base)).is_file():
            try:
                keys = changed_keys(path, then, study, resolved)
                cause = keys and f"it differs in {', '.join(keys)}"
            except (ValueError, TypeError, AttributeError, yaml.YAMLError):
                cause = "it cannot be read"
            if cause:
                yield f"{name}: not the configuration that made {study}/: {cause}"
