"""Rejection rates laid out as the paper's tables."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from misspec.methods.table import METHODS
from misspec.reports.exports import latex_table
from misspec.simulation.rates import FLAG_AT

SHORT_LABELS = {name: entry.label for name, entry in METHODS.items()} | {"ocsvm": "OCSVM"}


@dataclass(frozen=True)
class Cell:
    rate: str = "–"
    error: str = ""
    published: str = ""
    is_marked: bool = False


@dataclass(frozen=True)
class RateTable:
    caption: str
    header: list[str]
    rows: list[tuple[str, list[Cell]]]
    is_open: bool

    @property
    def marked(self) -> int:
        return sum(cell.is_marked for _, cells in self.rows for cell in cells)

    def latex(self) -> str:
        rows = []
        for name, cells in self.rows:
            rows.append([name, *(f"{cell.rate} {cell.error}" for cell in cells)])
            if any(cell.published for cell in cells):
                paper = (
                    c.published and f"[{c.published}]{'†' if c.is_marked else ''}" for c in cells
                )
                rows.append(["", *paper])
        return latex_table(
            f"{self.caption}. Paper's rates in brackets.", ["Design", *self.header], rows
        )


def level_label(level: float) -> str:
    return f"{100 * level:g}%"


def design_label(design: str) -> str:
    match = re.fullmatch(r"dgp(\d)(star)?", design)
    return f"DGP {match[1]}{'*' if match[2] else ''}" if match else design


def rate_tables(rates: pd.DataFrame) -> list[RateTable]:
    """One for each of the paper's tables; the other rates go by grid and level."""
    own = rates["table"] == rates["grid"]
    keyed = rates.assign(part=rates["level"].where(own, 0))
    groups = keyed.groupby(["grid", "table", "part", "q"], sort=False)
    grids = list(rates["grid"].unique())
    ordered = sorted((rows for _, rows in groups), key=lambda rows: _order(rows, grids))
    return [_table(rows) for rows in ordered]


def _order(rows: pd.DataFrame, grids: list[str]) -> tuple[Any, ...]:
    return grids.index(rows["grid"].iloc[0]), 0.05 not in set(rows["level"]), rows["q"].iloc[0]


def _table(rates: pd.DataFrame) -> RateTable:
    first = rates.iloc[0]
    varies = {key: rates[key].nunique() > 1 for key in ("level", "method", "variance")}
    # No bootstrap uses the variance, so one of its two equal rows is enough.
    if varies["variance"]:
        rates = rates[(rates["inference"] == "analytic") | (rates["variance"] == "paper")]
    cells: dict[str, dict[str, Cell]] = {}
    designs = list(rates["design"].unique())
    rates = rates.assign(place=rates["design"].map(designs.index)).sort_values(
        ["place", "n", "level", "inference"], ascending=[True, True, False, False], kind="stable"
    )
    for row in rates.to_dict("records"):
        level, method = level_label(row["level"]), SHORT_LABELS[row["method"]]
        name = [design_label(row["design"]), f"n = {row['n']}"]
        name += [level] if varies["level"] and varies["method"] else []
        name.append(row["inference"])
        if varies["variance"] and row["inference"] == "analytic":
            name[-1] += f" ({row['variance']})"
        cells.setdefault(", ".join(name), {})[method if varies["method"] else level] = _cell(row)
    header = list(dict.fromkeys(column for row in cells.values() for column in row))
    caption = [f"{first['table']}: {first['estimator'].upper()}", f"q = {first['q']}"]
    caption += [] if varies["method"] else [SHORT_LABELS[first["method"]]]
    caption += [] if varies["level"] else [f"{level_label(first['level'])} level"]
    rows = [(name, [row.get(column, Cell()) for column in header]) for name, row in cells.items()]
    return RateTable(", ".join(caption), header, rows, set(rates["level"]) == {0.05})


def _cell(row: dict[Any, Any]) -> Cell:
    if not row["replications"]:
        return Cell("no p-value")
    error = f"({row['standard_error']:.3f})"
    error += f", {row['failed']} failed" if row["failed"] else ""
    published = "" if pd.isna(row["published"]) else f"{row['published']:.3f}"
    return Cell(f"{row['rejection_rate']:.3f}", error, published, abs(row["z"]) > FLAG_AT)
