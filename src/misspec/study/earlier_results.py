"""Setting another release's results aside, before a run would write over them."""

import json
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import pyarrow.parquet as pq

from misspec.study.paths import MANIFEST, RESULTS, STUDIES
from misspec.study.receipts import RECEIPTS
from misspec.tables.store import FORMAT_VERSION, METADATA_KEY
from misspec.version import __version__

SHELF = Path("earlier-results")


def _release_of(folder: Path) -> tuple[str, int] | None:
    """A study that never finished has no manifest, but each of its steps names the release."""
    for pattern in (MANIFEST, "**/*.json", "**/*.parquet"):
        for path in folder.glob(pattern):
            with suppress(OSError, ValueError, KeyError, TypeError):
                is_json = path.suffix == ".json"
                text = path.read_bytes() if is_json else pq.read_schema(path).metadata[METADATA_KEY]
                record = json.loads(text)
                return record["packages"]["misspec"], record["format_version"]
    return None


def set_aside() -> Path | None:
    """Where they went, if there were any. Another workflow's files in `results/` stay."""
    releases = {study: _release_of(RESULTS / study) for study in STUDIES}
    earlier = {s: r for s, r in releases.items() if r and r != (__version__, FORMAT_VERSION)}
    if not earlier:
        return None
    label = max(earlier.values())[0]
    label = label if label.replace(".", "").isalnum() else "unknown"
    names = (label if number == 1 else f"{label}-{number}" for number in count(1))
    shelf = next(SHELF / name for name in names if not (SHELF / name).exists())
    moved = []
    if "datasets" in earlier:
        moved += [RESULTS / "index.html", RESULTS / MANIFEST, *RESULTS.glob("*/render_index")]
    for study in earlier:
        for kind in ("logs", "benchmarks"):
            moved += [p for p in RESULTS.glob(f"{kind}/*/{study}*") if _is_ours(p, study)]
        moved += [RECEIPTS / study, RESULTS / study]
    for path in filter(Path.exists, moved):
        (shelf / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, shelf / path)
    return shelf / RESULTS


def _is_ours(path: Path, study: str) -> bool:
    return path.name in (study, f"{study}.log", f"{study}.tsv")
