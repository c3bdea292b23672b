"""One table for a paper's appendix, with a column for each specification."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.diagnosis.findings import Effect
from misspec.diagnosis.verdict import Verdict
from misspec.reports.effect_text import format_number
from misspec.reports.exports import latex_frame, latex_paragraph, write_csv, write_latex, write_word
from misspec.reports.gap_text import gap_range
from misspec.reports.text import format_pvalue
from misspec.settings import LEVEL
from misspec.version import __version__

# So many columns fit across an upright page.
PANEL_COLUMNS = 4
NONE = "–"
REFERENCES = (
    "Davidson, R. and Flachaire, E. (2008). The wild bootstrap, tamed at last. Journal of "
    "Econometrics 146, 162–169.",
    "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
    "Journal of Statistics 6, 65–70.",
    "Johnson, V. E. (2005). Bayes factors based on test statistics. Journal of the Royal "
    "Statistical Society B 67, 689–701.",
    "Li, Y. and Song, X. A powerful chi-square specification test with support vectors.",
)


@dataclass(frozen=True)
class Column:
    name: str
    label: str
    outcome: str
    subset: str
    cluster: str
    absorbed: str
    weights: str
    verdict: Verdict
    adjusted_pvalue: float | None
    effects: list[Effect]

    @property
    def finding(self) -> str:
        found = self.verdict.findings if self.verdict.is_rejected else []
        return found[0].label.replace("`", "") if found else ""

    def effect(self, name: str) -> Effect | None:
        return next((effect for effect in self.effects if effect.variable == name), None)


@dataclass(frozen=True)
class Appendix:
    name: str
    columns: list[Column]

    @property
    def effects(self) -> list[str]:
        return list(dict.fromkeys(e.variable for column in self.columns for e in column.effects))

    @property
    def numbers(self) -> pd.DataFrame:
        """A row for each specification, for a program to read."""
        return pd.DataFrame([self._numbers(column) for column in self.columns]).convert_dtypes()

    def _numbers(self, column: Column) -> dict[str, Any]:
        verdict = column.verdict
        row: dict[str, Any] = {"specification": column.name, "label": column.label}
        row |= {"outcome": column.outcome, "model": verdict.model, "subset": column.subset}
        row |= {"nobs": verdict.nobs, "cluster": column.cluster, "n_clusters": verdict.n_clusters}
        row |= {"weights": column.weights, "fixed_effects": column.absorbed}
        row |= {"pvalue": verdict.pvalue, "adjusted_pvalue": column.adjusted_pvalue}
        row |= {f"gap_{k}": getattr(verdict.gap, k, None) for k in ("estimate", "low", "high")}
        row |= {"finding": column.finding, "withheld": verdict.withheld}
        for name in self.effects:
            parts = ("before", "after", "low", "high")
            row |= {f"{name}:{part}": getattr(column.effect(name), part, None) for part in parts}
        return row

    @property
    def panels(self) -> list[pd.DataFrame]:
        """The table to read, in parts of even width."""
        columns = enumerate(self.columns, 1)
        whole = pd.DataFrame({f"({j}) {c.label}": dict(self._cells(c)) for j, c in columns})
        width = -(-len(self.columns) // -(-len(self.columns) // PANEL_COLUMNS))
        parts = (whole.iloc[:, j : j + width] for j in range(0, len(self.columns), width))
        return [part[part.notna().any(axis=1)].fillna("").replace("", NONE) for part in parts]

    def _cells(self, column: Column) -> Iterator[tuple[str, str | None]]:
        """A row that is None throughout a panel is left out of it."""
        verdict, clusters = column.verdict, column.verdict.n_clusters
        yield from (("Outcome", column.outcome), ("Subset", column.subset or None))
        yield "Rows", f"{verdict.nobs:,}"
        named = f" ({column.cluster})" if column.cluster else ""
        yield "Clusters", f"{clusters:,}{named}" if clusters else column.cluster
        yield from (("Weights", column.weights), ("Fixed effects", column.absorbed))
        yield "p-value", format_pvalue(verdict.pvalue)
        yield "Adjusted p-value", format_pvalue(column.adjusted_pvalue)
        yield "Gap", gap_range(verdict.gap) if verdict.gap else ""
        yield "First finding", column.finding
        for name in self.effects:
            texts: list[str | None] = [None] * 3
            if effect := column.effect(name):
                numbers = effect.before, effect.after, effect.low, effect.high
                before, after, *ends = (format_number(n).replace("-", "−") for n in numbers)
                texts = [before, after, f"[{', '.join(ends)}]"]
            rows = f"Effect of {name}", f"{name}, flexible", f"{name}, 95% interval"
            yield from zip(rows, texts, strict=True)

    @property
    def caption(self) -> str:
        return f"Specification tests: {self.name}"

    @property
    def notes(self) -> list[str]:
        notes = [
            "A small p-value rejects the specification. The adjusted one allows for all "
            f"{len(self.columns)} of the table. The gap bounds how far the fitted mean is from the "
            "true one, in the outcome's units or in percentage points."
            + " Each effect is given as specified, and under a flexible mean."
            * bool(self.effects)
        ]
        if len(self.columns) / (self._draws + 1) > LEVEL:
            notes.append(f"With {self._draws} draws, no adjusted p-value can reach 0.05.")
        reasons: dict[str, list[str]] = {}
        for j, column in enumerate(self.columns, 1):
            if reason := column.verdict.withheld:
                reasons.setdefault(reason.replace("`", ""), []).append(f"({j})")
        return notes + [f"Withheld in {', '.join(own)}: {why}" for why, own in reasons.items()]

    @property
    def _draws(self) -> int:
        return int(self.columns[0].verdict.settings["n_boot"])

    @property
    def methods(self) -> str:
        has_clusters = any(column.verdict.n_clusters for column in self.columns)
        return (
            f"We checked each specification with the adaptive test of misspec {__version__}, "
            "which builds on Li and Song. Its null hypothesis is that the model's residuals have "
            "mean zero given the covariates. It scores the residuals along many smooth, stepped "
            "and interacted functions of the covariates, removes the effect of estimating the "
            "parameters by projection, and pools the scores as a mixture of Bayes factors "
            f"(Johnson, 2005). The p-values are from {self._draws:,} draws of a wild bootstrap "
            f"(Davidson and Flachaire, 2008){', by cluster where declared' * has_clusters}"
            f", with seed {self.columns[0].verdict.seed}. They are adjusted for the "
            f"{len(self.columns)} specifications by Holm's (1979) method. The gap is the root mean "
            "square distance between the fitted and the true mean. Each of its bounds holds at "
            "95%, the upper one for sums of functions of one or two variables."
        ) + (
            " Effects are average partial effects, in the model as specified and under a mean "
            "that adds the curves and products that could move them. Their intervals allow for "
            "uneven noise and for clusters."
        ) * bool(self.effects)


def write_appendix(paths: Mapping[str, Path], table: Appendix) -> None:
    write_csv(paths["csv"], table.numbers)
    panels = table.panels
    captions = [table.caption + " (continued)" * bool(j) for j in range(len(panels))]
    tables = list(map(latex_frame, captions, panels))
    texts = [*table.notes, f"Methods. {table.methods}", *REFERENCES]
    write_latex(paths["tex"], [*tables, *map(latex_paragraph, texts)])
    write_word(paths["docx"], list(zip(captions, panels, strict=True)), texts)
