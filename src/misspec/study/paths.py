"""Where results are stored, and which of them a test reads.

This file stays cheap to import, for the Snakefile.
"""

from pathlib import Path

from misspec.methods.table import METHODS

RESULTS, MANIFEST = Path("results"), "provenance.json"
REPORT_WITHOUT_ROWS = "report-without-rows.html"
# An archive has these at its top.
CRATE, CONTENTS = "ro-crate-metadata.json", "contents.json"
DATA_STUDIES = ("datasets", "empirical")
SIMULATIONS = ("preview", "simulation", "families", "edge")
STUDIES = DATA_STUDIES + SIMULATIONS
# No configured name holds it, so DATASET.SPECIFICATION is a folder of its own.
SEPARATOR = "."
TABLE_FORMATS = ("csv", "tex", "docx")
TEST_FILES = {
    "theta": "theta-all.json",
    "moments": "moments-all.parquet",
    **{n: f"adaptive/{n}.json" for n in ("statistic", "bootstrap")},
    **{n: f"adaptive/{n}.parquet" for n in ("direction", "contributions", "draws", "replay")},
}
# Under a data set's `repair/`, which is laid out like the data set's own folder.
REPAIR_FILES = {
    "repair": "repair.json",
    "held_out": "held-out.parquet",
    "effects": "effects.parquet",
    **TEST_FILES,
}


def table_of(name: str) -> str:
    """The data set that a specification belongs to, or the data set itself."""
    return name.partition(SEPARATOR)[0]


def is_result(path: Path) -> bool:
    return path.parts[:2] in {(RESULTS.name, study) for study in STUDIES}


def fit_files(theta_from: str = "all") -> dict[str, str]:
    """Relative to the data set's folder."""
    return {"theta": f"theta-{theta_from}.json", "moments": f"moments-{theta_from}.parquet"}


def files_before_learning(method: str, theta_from: str) -> dict[str, str]:
    if not METHODS[method].splits:
        return fit_files()
    return {**fit_files(theta_from), "split": "split.parquet"}
