"""A digest of the library code that a script can reach, so that a change reruns what used it."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
# The library's imports are all absolute, so a pattern finds them without importing anything.
IMPORT = re.compile(r"^\s*from misspec\.([\w.]+) import", re.MULTILINE)
# A type annotation runs no code.
TYPING_ONLY = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)+", re.MULTILINE)


@cache
def _imports(path: Path) -> list[Path]:
    source = TYPING_ONLY.sub("", path.read_text(encoding="utf-8"))
    found = [
        PACKAGE.joinpath(*name.split(".")).with_suffix(".py") for name in IMPORT.findall(source)
    ]
    return [module for module in found if module.is_file()]


@cache
def code_digest(script: Path) -> str:
    reached, waiting = set(), list(_imports(script))
    while waiting:
        if (module := waiting.pop()) not in reached:
            reached.add(module)
            waiting += _imports(module)
    if PACKAGE / "reports" / "pages.py" in reached:
        reached.update((PACKAGE / "reports" / "templates").iterdir())
    digest = hashlib.sha256()
    for path in sorted(reached):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
