"""Loading a model, learner or design that a configuration names as `file.py:name`."""

import os
import runpy
import traceback
from functools import cache
from pathlib import Path
from typing import Any

from misspec.errors import InputError, suggestion
from misspec.user_files import user_files


def file_of(reference: str) -> str:
    return os.path.expanduser(reference.rpartition(":")[0])


@cache
def load_reference(reference: str) -> Any:
    path, (written, _, name) = file_of(reference), reference.rpartition(":")
    if not Path(path).is_file():
        raise InputError(f"There is no file {written!r}.")
    user_files().enter(path, Path(written).as_posix())
    try:
        defined = {key: value for key, value in runpy.run_path(path).items() if key[0] != "_"}
    except Exception as error:  # The user's code can raise anything.
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == path]
        place = f"{written}, line {lines[-1]}" if lines else written
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    if name not in defined:
        raise InputError(f"{written} does not define {name!r}. {suggestion(name, defined)}")
    return defined[name]
