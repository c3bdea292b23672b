"""The report of a study on real data."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.diagnosis.findings import (
    Check,
    Finding,
    Gap,
    Misfit,
    Quantiles,
    Reliability,
    ResidualMap,
)
from misspec.diagnosis.power import Power
from misspec.diagnosis.repair.record import Account
from misspec.methods.table import METHODS
from misspec.reports.canvas import to_png
from misspec.reports.data_figures import (
    draws_figure,
    findings_figure,
    map_figure,
    quantiles_figure,
    reliability_figure,
    splits_figure,
)
from misspec.reports.exports import latex_table, write_csv, write_latex
from misspec.reports.pages import render
from misspec.reports.power_figure import power_figure
from misspec.reports.repair_figure import repair_figure
from misspec.reports.text import format_pvalue
from misspec.reports.verdicts import leading_test
from misspec.settings import LEVEL
from misspec.tables.store import read_json, read_parquet, read_parquet_record, write_atomically

SPLIT_COLUMNS = ["dataset", "method", "seed", "inference", "variance", "pvalue"]
FINDING_COLUMNS = [
    "dataset",
    "rank",
    "label",
    "kind",
    "variables",
    "pvalue",
    "term",
    "share",
    "size",
]
SENTENCE = re.compile(r"\S.*?\.(?= |$)")


@dataclass(frozen=True)
class Section:
    """One data set's part of the report."""

    name: str
    fit: dict[str, Any]
    reading_notes: list[str]
    table: pd.DataFrame
    bootstraps: dict[str, dict[str, Any]]
    splits: pd.DataFrame
    repair: Account | None
    powers: dict[str, Power]

    @property
    def checks(self) -> dict[str, Check]:
        return {name: Check(**check) for name, check in self.fit["checks"].items()}

    @property
    def lead(self) -> dict[Any, Any]:
        return leading_test(self.table.to_dict("records"))

    @property
    def warnings(self) -> list[str]:
        """The warnings that bear on the verdict."""
        return [*self.fit["about"]["cautions"], *self.bootstraps[self.lead["method"]]["warnings"]]

    @property
    def other_warnings(self) -> list[str]:
        """The other tests' warnings. What an earlier one has said is not said again."""
        said, found = {s for text in self.warnings for s in SENTENCE.findall(text)}, []
        for text in (text for stored in self.bootstraps.values() for text in stored["warnings"]):
            new = [sentence for sentence in SENTENCE.findall(text) if sentence not in said]
            said.update(new)
            found += [" ".join(new)] if new else []
        return found

    @property
    def gap(self) -> Gap | None:
        stored = self.bootstraps[self.lead["method"]].get("gap")
        return stored and Gap(**stored)

    @property
    def tolerance(self) -> float | None:
        return self.bootstraps[self.lead["method"]].get("tolerance")

    @property
    def notes(self) -> list[str]:
        return [*self.fit["about"]["notes"], *self.bootstraps[self.lead["method"]].get("notes", ())]

    @property
    def findings(self) -> list[Finding]:
        stored = self.bootstraps[self.lead["method"]]
        return [Finding.from_dict(f) for f in stored["findings"] if stored["pvalue"] <= LEVEL]

    @property
    def misfit(self) -> Misfit | None:
        stored = self.bootstraps[self.lead["method"]]["misfit"]
        return stored and Misfit(**stored)

    @property
    def spread(self) -> list[dict[str, Any]]:
        return [
            {"test": test, "method": rows["method"].iloc[0], "pvalues": rows["pvalue"].tolist()}
            for test, rows in self.splits.groupby("test", sort=False)
        ]


def label_of(row: Any) -> str:
    how = "bootstrap" if row.inference == "bootstrap" else f"analytic, {row.variance} variance"
    return f"{METHODS[row.method].label} ({how})".replace("paper variance", "paper's variance")


def write_data_report(
    folder: Path,
    summary: pd.DataFrame,
    config: dict[str, Any],
    repaired: list[str],
    powered: dict[str, list[str]],
    in_batches: list[str],
) -> None:
    summary = summary.assign(test=[label_of(row) for row in summary.itertuples()])
    sections = [
        _section(folder, str(n), rows, n in repaired, powered[str(n)], n in in_batches)
        for n, rows in summary.groupby("dataset", sort=False)
    ]
    figures = {section.name: _figures(folder, section) for section in sections}
    parts = {"sections": sections, "figures": figures, "config": config}
    page = render("data_report.html", **parts, is_paper="published" in summary)
    write_atomically(folder / "report.html", page.encode())
    write_latex(folder / "summary.tex", [t for s in sections for t in _latex_tables(s)])
    write_csv(folder / "splits.csv", pd.concat([s.splits for s in sections])[SPLIT_COLUMNS])
    findings = [
        (
            section.name,
            rank,
            f.label,
            f.kind,
            "; ".join(f.variables),
            f.pvalue,
            f.term,
            f.share,
            f.size,
        )
        for section in sections
        for rank, f in enumerate(section.findings, 1)
    ]
    write_csv(folder / "findings.csv", pd.DataFrame(findings, columns=FINDING_COLUMNS))


def _section(
    folder: Path,
    name: str,
    table: pd.DataFrame,
    is_repaired: bool,
    powered: list[str],
    is_in_batches: bool,
) -> Section:
    data, methods = folder / "data" / name, list(table["method"].unique())
    parts = [
        read_parquet(data / method / "splits.parquet")[0].assign(dataset=name, method=method)
        for method in methods
        if METHODS[method].learns and not is_in_batches
    ]
    splits = pd.concat(parts) if parts else pd.DataFrame(columns=SPLIT_COLUMNS)
    return Section(
        name,
        read_json(data / "theta-all.json"),
        read_parquet_record(data / "data.parquet")["notes"],
        table,
        {method: read_json(data / method / "bootstrap.json") for method in methods},
        splits.assign(test=[label_of(row) for row in splits.itertuples()]).reset_index(drop=True),
        Account.from_dict(read_json(data / "repair" / "repair.json")) if is_repaired else None,
        {method: Power.from_dict(read_json(data / method / "power.json")) for method in powered},
    )


def _figures(folder: Path, section: Section) -> dict[str, bytes]:
    data = folder / "data" / section.name
    tests = {}
    for method, stored in section.bootstraps.items():
        draws = read_parquet(data / method / "draws.parquet")[0]["statistic"]
        tests[method] = stored["statistic"], draws.to_numpy()
    figures = {"draws": draws_figure(tests)}
    if section.findings:
        figures["findings"] = findings_figure(section.findings[:3])
    if section.repair:
        figures["repair"] = repair_figure(section.repair)
    figures |= {f"power {method}": power_figure(found) for method, found in section.powers.items()}
    if quantiles := section.fit["quantiles"]:
        figures["quantiles"] = quantiles_figure(Quantiles(**quantiles))
    if found := section.fit.get("map"):
        figures["map"] = map_figure(ResidualMap(**found))
    if found := section.fit.get("reliability"):
        figures["reliability"] = reliability_figure(Reliability.from_dict(found))
    if len(section.splits):
        figures["splits"] = splits_figure(section.splits)
    return {name: to_png(figure) for name, figure in figures.items()}


def _latex_tables(section: Section) -> list[str]:
    header = ["Test", "Statistic", "p-value"]
    rows = []
    for row in section.table.to_dict("records"):
        rows.append([row["test"], f"{row['statistic']:.4g}", format_pvalue(row["pvalue"])])
        if "published" in row:
            rows[-1].append("" if pd.isna(row["published"]) else f"{row['published']:.3f}")
    header += ["Paper"] if "published" in section.table else []
    tables = [latex_table(f"{section.name}: {section.fit['about']['description']}", header, rows)]
    if found := [[f.label, format_pvalue(f.pvalue)] for f in section.findings]:
        tables.append(
            latex_table(f"{section.name}: findings", ["Finding", "Adjusted p-value"], found)
        )
    return tables
