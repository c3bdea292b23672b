"""The report of a study on real data."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.diagnosis.findings import (
    Finding,
)
from misspec.diagnosis.power import Power
from misspec.diagnosis.verdict import Verdict
from misspec.methods.table import METHODS
from misspec.repairs.record import Account
from misspec.reports.appendix import REFERENCES, Appendix
from misspec.reports.appendix_figure import effects_figure
from misspec.reports.canvas import to_png
from misspec.reports.data_figures import (
    draws_figure,
    findings_figure,
    map_figure,
    quantiles_figure,
    reliability_figure,
    splits_figure,
)
from misspec.reports.exports import latex_paragraph, latex_table, write_csv, write_latex
from misspec.reports.pages import render
from misspec.reports.power_figure import power_figure
from misspec.reports.repair_figure import repair_figure
from misspec.reports.text import format_pvalue, verdict_sentence
from misspec.tables.store import write_atomically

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
# These pictures show residuals by row, or in small bins.
OF_THE_ROWS = ("findings", "quantiles", "map", "reliability")
SENTENCE = re.compile(r"\S.*?\.(?= |$)")


@dataclass(frozen=True)
class Section:
    """One data set's part of the report."""

    name: str
    # The verdict rests on this test, which is one of the data set's.
    lead: Verdict
    verdicts: dict[str, Verdict]
    is_in_batches: bool
    reading_notes: list[str]
    table: pd.DataFrame
    splits: pd.DataFrame
    repair: Account | None
    powers: dict[str, Power]
    # This data set's folder holds the table.
    owner: str

    @property
    def is_brief(self) -> bool:
        """One of many specifications has only its first finding drawn."""
        return self.owner != self.name and not self.powers

    @property
    def other_warnings(self) -> list[str]:
        """Why other tests warn, or give no p-value. What was said before is not said again."""
        own = [self.lead.withheld or "", *self.lead.warnings]
        said, found = {s for text in own for s in SENTENCE.findall(text)}, []
        texts = [text for verdict in self.verdicts.values() for text in verdict.warnings]
        for text in [*texts, *self.table["withheld"].dropna()]:
            new = [sentence for sentence in SENTENCE.findall(text) if sentence not in said]
            said.update(new)
            found += [" ".join(new)] if new else []
        return found

    @property
    def findings(self) -> list[Finding]:
        return self.lead.findings if self.lead.is_rejected else []

    @property
    def spread(self) -> list[dict[str, Any]]:
        return [
            {"test": test, "method": rows["method"].iloc[0], "pvalues": rows["pvalue"].tolist()}
            for test, rows in self.splits.groupby("test", sort=False)
        ]


def label_of(row: Any) -> str:
    how = "bootstrap" if row.inference == "bootstrap" else f"analytic, {row.variance} variance"
    return f"{METHODS[row.method].label} ({how})".replace("paper variance", "paper's variance")


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(test=[label_of(row) for row in table.itertuples()]).reset_index(drop=True)


def write_data_report(
    folder: Path,
    without_rows: Path,
    sections: list[Section],
    tables: list[Appendix],
    config: dict[str, Any],
) -> None:
    figures = {section.name: _figures(section) for section in sections}
    parts: dict[str, Any] = {"sections": sections, "figures": figures, "config": config}
    parts |= {"tables": tables, "references": REFERENCES}
    parts["plots"] = {t.name: to_png(effects_figure(t)) for t in tables if t.effects}
    parts["is_paper"] = "published" in sections[0].table
    write_atomically(
        folder / "report.html", render("data_report.html", **parts, has_rows=True).encode()
    )
    parts["figures"] = {
        name: {kind: image for kind, image in own.items() if kind not in OF_THE_ROWS}
        for name, own in figures.items()
    }
    write_atomically(without_rows, render("data_report.html", **parts, has_rows=False).encode())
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


def _figures(section: Section) -> dict[str, bytes]:
    tests: Any = {name: (one.statistic, one.null_draws) for name, one in section.verdicts.items()}
    figures, lead = {}, section.lead
    if section.findings:
        figures["findings"] = findings_figure(section.findings[: 1 if section.is_brief else 3])
    if section.is_brief:
        return {name: to_png(figure) for name, figure in figures.items()}
    figures["draws"] = draws_figure(tests)
    if section.repair:
        figures["repair"] = repair_figure(section.repair)
    figures |= {f"power {method}": power_figure(found) for method, found in section.powers.items()}
    if lead.quantiles:
        figures["quantiles"] = quantiles_figure(lead.quantiles)
    if lead.map:
        figures["map"] = map_figure(lead.map)
    if lead.reliability:
        figures["reliability"] = reliability_figure(lead.reliability)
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
    tables = [latex_table(f"{section.name}: {section.lead.model}", header, rows)]
    if section.lead.withheld:
        tables.append(latex_paragraph(f"{section.name}: {verdict_sentence(section.lead)}"))
    if found := [[f.label, format_pvalue(f.pvalue)] for f in section.findings]:
        tables.append(
            latex_table(f"{section.name}: findings", ["Finding", "Adjusted p-value"], found)
        )
    return tables
