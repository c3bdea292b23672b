"""A digest of a script and the library code that it can reach. A change reruns what used it."""

import hashlib
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from misspec.methods.table import METHODS
from misspec.version import __version__

PACKAGE = Path(__file__).resolve().parents[1]
# The library's imports are all absolute, so a pattern finds them without importing anything.
IMPORT = re.compile(r"^\s*from misspec\.([\w.]+) import", re.MULTILINE)
# The tables of implementations name modules in text.
PLACE = re.compile(r'"misspec\.([\w.]+):\w+"')
METHOD_TABLE = PACKAGE / "methods" / "table.py"
# A type annotation runs no code.
TYPING_ONLY = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)+", re.MULTILINE)


def _file_of(name: str) -> Path:
    return PACKAGE.joinpath(*name.split(".")).with_suffix(".py")


@cache
def _imports(path: Path) -> list[Path]:
    source = TYPING_ONLY.sub("", path.read_text(encoding="utf-8"))
    names = IMPORT.findall(source) + (PLACE.findall(source) if path != METHOD_TABLE else [])
    found = map(_file_of, names)
    return [module for module in found if module.is_file()]


@cache
def code_digest(script: Path, method: str | None = None) -> str:
    """A job that runs one method depends on that method's code alone."""
    reached, waiting = set(), [script]
    entries = [METHODS[method]] if method else METHODS.values()

    def files(places: Iterable[str]) -> list[Path]:
        return [_file_of(place.partition(":")[0].partition(".")[2]) for place in places]

    while waiting:
        if (module := waiting.pop()) not in reached:
            reached.add(module)
            waiting += _imports(module)
            if module == PACKAGE / "methods" / "procedure.py":
                waiting += files(entry.place for entry in entries)
            if module == PACKAGE / "partitioned" / "method.py":
                waiting += files(entry.in_batches for entry in entries if entry.in_batches)
    if PACKAGE / "reports" / "pages.py" in reached:
        reached.update((PACKAGE / "reports" / "templates").iterdir())
    digest = hashlib.sha256(__version__.encode())
    for path in (script.with_name("_job.py"), script, *sorted(reached - {script})):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
