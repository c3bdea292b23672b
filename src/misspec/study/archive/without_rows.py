"""What an archive may hold of a study whose rows are confidential."""

import json
import re
from collections import Counter
from pathlib import Path

from misspec.study.paths import REPORT_WITHOUT_ROWS
from misspec.tables.store import Record

# Only what is listed here goes in, so a new kind of file stays out until it is known to be safe.
WHOLE = re.compile(
    r"(config\.json|(summary|findings|splits)\.\w+|tables/.*"
    r"|.*/((statistic|power|repair)\.json|(draws|splits|power/[\d-]+)\.parquet))"
)
OF_THE_FIT = (
    *("format_version", "theta", "about", "covariates", "nobs", "n_dropped", "n_clusters"),
    *("checks", "step", "settings", "inputs", "packages"),
)
# A factor with more levels may be an id, whose coefficients are its rows' outcomes.
MOST_LEVELS = 12


def is_whole(name: str) -> bool:
    return bool(WHOLE.fullmatch(name))


def redacted(folder: Path, name: str) -> bytes | None:
    """A study's file without what it has by row. None if nothing of it may go in."""
    if name == "report.html" and (folder / REPORT_WITHOUT_ROWS).is_file():
        return (folder / REPORT_WITHOUT_ROWS).read_bytes()
    edit = {"theta-all.json": _fit, "bootstrap.json": _conclusion}.get(Path(name).name)
    if edit is None:
        return None
    record = edit(json.loads((folder / name).read_bytes()))
    return f"{json.dumps(record, indent=1, ensure_ascii=False)}\n".encode()


def _fit(record: Record) -> Record:
    def term_of(name: str) -> str:
        return re.sub(r"\[.*\]", "", name, flags=re.DOTALL)

    sizes = Counter(map(term_of, record["theta"]))
    theta = {n: value for n, value in record["theta"].items() if sizes[term_of(n)] <= MOST_LEVELS}
    # That there were such rows decides the p-value. Which they were is left out.
    about = record["about"] | {"impossible": [-1] * bool(record["about"].get("impossible"))}
    return {key: record[key] for key in OF_THE_FIT if key in record} | {
        "theta": theta,
        "about": about,
    }


def _conclusion(record: Record) -> Record:
    findings = [finding | {"curves": []} for finding in record.get("findings", ())]
    misfit = record.get("misfit") and record["misfit"] | {"rows": []}
    return record | {"findings": findings, "misfit": misfit}
