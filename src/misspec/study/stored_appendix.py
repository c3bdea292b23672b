"""A data set's specifications side by side, from their stored files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.methods.table import DEFAULT_METHOD
from misspec.repairs.record import Account
from misspec.reports.appendix import Appendix, Column
from misspec.study.paths import SEPARATOR
from misspec.study.stored_verdicts import load_verdict
from misspec.tables.store import Record, read_json


def holm(pvalues: Sequence[float | None]) -> list[float | None]:
    """Holm's step-down adjustment, which holds under any dependence between the tests. A verdict
    that is withheld still counts as one of them."""
    known = np.array([1.0 if p is None else p for p in pvalues])
    order, adjusted = np.argsort(known, kind="stable"), np.empty(len(known))
    adjusted[order] = np.maximum.accumulate(known[order] * np.arange(len(known), 0, -1)).clip(max=1)
    return [
        None if p is None else float(f"{a:.12g}") for p, a in zip(pvalues, adjusted, strict=True)
    ]


def load_appendix(folder: Path, name: str, columns: list[Record]) -> Appendix:
    """`folder` is the study's."""
    places = [folder / "data" / column["folder"] for column in columns]
    verdicts = [load_verdict(place, DEFAULT_METHOD) for place in places]
    adjusted, found = holm([verdict.pvalue for verdict in verdicts]), []
    for given, place, verdict, pvalue in zip(columns, places, verdicts, adjusted, strict=True):
        stored = read_json(place / "repair" / "repair.json") if given["repair"] else None
        about = read_json(place / "theta-all.json")["about"]
        found.append(
            Column(
                given["name"],
                given["label"] or given["name"],
                about.get("outcome") or "",
                given["subset"] or "",
                _listed(given["cluster"]),
                _listed(given["absorb"]),
                given["weights"] or (f"{given['counts']} (counts)" if given["counts"] else ""),
                verdict,
                pvalue,
                Account.from_dict(stored).named if stored else [],
            )
        )
    return Appendix(name, found)


def _listed(names: str | list[str] | None) -> str:
    return ", ".join(names) if isinstance(names, list) else names or ""


def check_appendix(path: Path) -> Iterator[str]:
    table = pd.read_csv(path, dtype={"specification": str}, keep_default_na=False, na_values=[""])
    names = (f"{path.stem}{SEPARATOR}{own.removeprefix(chr(39))}" for own in table["specification"])
    verdicts = [load_verdict(path.parents[1] / "data" / name, DEFAULT_METHOD) for name in names]
    pvalues = [verdict.pvalue for verdict in verdicts]
    expected = np.array([[v.nobs for v in verdicts], pvalues, holm(pvalues)], dtype=float).T
    if not np.allclose(table[["nobs", "pvalue", "adjusted_pvalue"]], expected, equal_nan=True):
        yield f"{path}: does not follow from its specifications' results"
