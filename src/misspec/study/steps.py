"""What each step of a test stores. `results/README.md` describes the files."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from misspec.diagnosis.concluding import conclusion_of
from misspec.diagnosis.explain import explain
from misspec.diagnosis.gap.replay import GAP_REVISION, record_gap
from misspec.diagnosis.verdict import Conclusion
from misspec.methods.base import Method
from misspec.methods.wild import analytic_results
from misspec.tables.store import Record, write_arrays, write_json, write_parquet

Paths = Mapping[str, Path]


def save_direction(paths: Paths, test: Method, record: Record) -> None:
    table, details = test.learned()
    write_parquet(paths["direction"], table, {**details, **record})


def save_statistic(paths: Paths, test: Method, record: Record) -> None:
    terms, details = test.terms()
    numbers = {"statistic": test.statistic, **details}
    if analytic := analytic_results(test):
        numbers["analytic"] = analytic
    write_parquet(paths["contributions"], terms, record)
    write_json(paths["statistic"], {**numbers, **record})


def save_bootstrap(
    paths: Paths, test: Method, record: Record, tolerance: float | None = None
) -> None:
    explained = explain(test)
    write_arrays(paths["replay"], test.replay() | record_gap(explained.measured), record)
    write_parquet(paths["draws"], pd.DataFrame({"statistic": test.draws}), record)
    save_conclusion(
        paths["bootstrap"], conclusion_of(test, explained, "bootstrap", tolerance), record
    )


def save_conclusion(path: Path, conclusion: Conclusion, record: Record) -> None:
    write_json(path, {**conclusion.to_record(), "gap_revision": GAP_REVISION, **record})
