"""Loading a model, learner or design that a configuration names as `file.py:name`."""

import runpy
from functools import cache
from pathlib import Path
from typing import Any

from misspec.errors import InputError, suggestion


def file_of(reference: str) -> str:
    return reference.rpartition(":")[0]


@cache
def load_reference(reference: str) -> Any:
    path, _, name = reference.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"There is no file {path!r}.")
    defined = {key: value for key, value in runpy.run_path(path).items() if key[0] != "_"}
    if name not in defined:
        raise InputError(f"{path} does not define {name!r}. {suggestion(name, defined)}")
    return defined[name]
