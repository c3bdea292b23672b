"""A study's verdicts, from its stored files. This file stays cheap to import."""

import csv
from collections.abc import Iterable
from pathlib import Path

from misspec.diagnosis.verdict import Conclusion, FitSummary, Verdict
from misspec.methods.table import METHODS
from misspec.numerics.arrays import Floats
from misspec.tables.store import read_json


def leading_method(methods: Iterable[str]) -> str:
    """The verdict rests on one test, fixed in advance: taking the smallest p would cheat."""
    return max(methods, key=lambda method: METHODS[method].explains)


def load_verdict(data: Path, method: str, draws: Floats | None = None) -> Verdict:
    """`data` is a data set's folder."""
    fit, test = read_json(data / "theta-all.json"), read_json(data / method / "bootstrap.json")
    parts = FitSummary.from_fit(fit), Conclusion.from_record(test, draws)
    return Verdict.of(*parts, method, "bootstrap", test["settings"]["test"])


def read_verdicts(summary: Path) -> dict[str, Verdict]:
    """The leading one of each data set in `summary.csv`."""
    methods: dict[str, list[str]] = {}
    with summary.open(encoding="utf-8", newline="") as handle:
        for row in csv.DictReader(handle):
            methods.setdefault(row["file"].split("/")[1], []).append(row["method"])
    folder = summary.parent / "data"
    return {name: load_verdict(folder / name, leading_method(own)) for name, own in methods.items()}
