"""Writing a simulation's report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from misspec.errors import Refusal
from misspec.methods.table import METHODS
from misspec.reports.canvas import to_png
from misspec.reports.exports import latex_table, write_latex
from misspec.reports.pages import render
from misspec.simulation.grids import PLAIN_DESIGNS, STARRED_DESIGNS
from misspec.simulation.rates import FLAG_AT, is_swept
from misspec.simulation.report.edge import edge_key, edge_tables
from misspec.simulation.report.figures import (
    calibration_figure,
    direction_figure,
    power_figure,
    sensitivity_figure,
)
from misspec.simulation.report.tables import level_label, rate_tables
from misspec.simulation.stresses import EDGE_DESIGNS
from misspec.tables.store import Record, write_atomically

NULL_DESIGN = r"dgp1|dgp1star|null.*|.*null"
UNMATCHED = "The published power cannot come from these designs as the paper states them."
GROUPS = (
    ("DGP 1 to 5", PLAIN_DESIGNS, ""),
    ("DGP 1*", STARRED_DESIGNS[:1], ""),
    ("DGP 2* and 3*", STARRED_DESIGNS[1:], UNMATCHED),
)


def write_simulation_report(
    folder: Path,
    pvalues: pd.DataFrame,
    rates: pd.DataFrame,
    sensitivity: pd.DataFrame,
    timing: Record | None,
    study: Record,
    seed: int,
) -> None:
    figures = []
    for name, title, caption, figure in _figures(pvalues, rates, sensitivity, study, seed):
        figures.append({"title": title, "caption": caption, "image": (image := to_png(figure))})
        write_atomically(folder / "figures" / f"{name}.png", image)
    (folder / "figures").mkdir(exist_ok=True)
    tables = rate_tables(rates)
    latex, times = [table.latex() for table in tables], None
    if timing:
        rows = [
            [
                f"{METHODS[r['method']].label} ({r['inference']})",
                f"{r['seconds_per_1000']:.2f}",
                f"{r['published']:.2f}",
            ]
            for r in timing["rows"]
        ]
        times = {"rows": rows, "hardware": timing["hardware"]}
        latex.append(
            latex_table("Seconds for 1,000 tests", ["Test", "One thread", "Paper, 32 cores"], rows)
        )
    write_latex(folder / "rates.tex", latex)
    is_refused = pvalues["error"].str.startswith(f"{Refusal.__name__}: ")
    page = render(
        "simulation_report.html",
        study=study,
        seed=seed,
        agreement=list(_agreement(rates)),
        failures=_missing(pvalues[~is_refused]),
        refusals=_missing(pvalues[is_refused]),
        figures=figures,
        edge=edge_tables(rates, _main_level(study)),
        edge_key=edge_key(),
        edge_level=level_label(_main_level(study)),
        timing=times,
        tables=tables,
    )
    write_atomically(folder / "report.html", page.encode())


def _main_level(study: Record) -> float:
    return min(study["levels"], key=lambda level: abs(level - 0.05))


def _agreement(rates: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for name, designs, remark in GROUPS:
        z = rates.loc[rates["design"].isin(designs) & rates["published"].notna(), "z"]
        if len(z):
            close = int((z.abs() <= FLAG_AT).sum())
            yield {"name": name, "cells": len(z), "close": close, "remark": remark}


def _missing(pvalues: pd.DataFrame) -> list[Any]:
    grouped = pvalues[pvalues["pvalue"].isna()].groupby(["design", "q", "n", "method"], sort=False)
    counts = grouped.agg(count=("replication", "nunique"), error=("error", "first"))
    return list(counts.reset_index().itertuples())


def _figures(
    pvalues: pd.DataFrame, rates: pd.DataFrame, sensitivity: pd.DataFrame, study: Record, seed: int
) -> Iterator[tuple[str, str, str, Figure]]:
    level, rates = _main_level(study), rates[~rates["design"].isin(EDGE_DESIGNS)]
    caption = f"Bootstrap tests at the {level_label(level)} level (dashed). "
    caption += "For a true model, this is size."

    def shown(table: pd.DataFrame) -> pd.DataFrame:
        keep = (table["level"] == level) & (table["inference"] == "bootstrap")
        return table[keep].dropna(subset="rejection_rate")

    for grid, rows in shown(rates).groupby("grid", sort=False):
        yield f"power-{grid}", f"Size and power: {grid}", caption, power_figure(rows, level)
    for swept, symbol in (("bandwidth", "the bandwidth σ"), ("nu", "ν")):
        if len(rows := shown(sensitivity).dropna(subset=swept)):
            yield swept, f"Sensitivity to {symbol}", caption, sensitivity_figure(rows, swept, level)

    is_plain = ~is_swept(pvalues) & pvalues["pvalue"].notna()
    null = pvalues[is_plain & pvalues["design"].str.fullmatch(NULL_DESIGN)]
    if len(null := null[null["grid"] == null.groupby("design")["grid"].transform("first")]):
        caption = "A calibrated test follows the diagonal. One below it rejects too rarely."
        yield "calibration", "Calibration under the null", caption, calibration_figure(null)
    if pvalues["design"].isin(PLAIN_DESIGNS).any():
        caption = (
            "DGP 3 with two covariates. The one-class SVM learns a bump from a tenth of the rows; "
            "on the other rows it separates mostly positive residuals from mostly negative ones."
        )
        yield "direction", "What a learned direction separates", caption, direction_figure(seed)
