"""A result in plain words."""

import math
import re
import textwrap
from typing import TYPE_CHECKING

from misspec.methods.table import METHODS
from misspec.reports.effect_text import format_number, survival_sentence
from misspec.reports.gap_text import GAP_NOTE, format_size, gap_remarks, gap_sentence
from misspec.settings import LEVEL

if TYPE_CHECKING:
    from misspec.diagnosis.findings import Check, Finding, Gap
    from misspec.diagnosis.verdict import Verdict

WIDTH = 88
SHORT_CALL = re.compile(r"\w\((?:[^()]|\([^()]*\)){0,50}\)")


def format_pvalue(pvalue: float | None) -> str:
    if pvalue is None or math.isnan(pvalue):
        return "withheld"
    if pvalue < 1e-16:
        return "<1e-16"
    return f"{pvalue:.1e}" if pvalue < 0.0005 else f"{pvalue:.3f}"


def stated_pvalue(pvalue: float) -> str:
    return f"p = {format_pvalue(pvalue)}".replace("= <", "< ")


def format_mean(mean: float, gap: "Gap | None") -> str:
    return f"{100 * mean:.3g}%" if gap and gap.is_in_points else format_number(mean)


def subgroup_sentence(finding: "Finding", gap: "Gap | None") -> str:
    group = finding.subgroup
    assert group is not None
    predicted, observed, low, high = (
        format_mean(mean, gap) for mean in (group.predicted, group.observed, group.low, group.high)
    )
    where = "" if finding.kind in ("subgroup", "shift") else f" where {group.rule}"
    return (
        f"In the {group.rows:,} rows{where}: predicted {predicted}, observed {observed} "
        f"(95% interval {low} to {high})."
    )


def format_share(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{share:.2%}" if share >= 1e-4 else "under 0.01%"


def findings_heading(findings: "list[Finding]") -> str:
    if any(finding.pvalue <= LEVEL for finding in findings):
        return "Where (p-values adjusted for the search):"
    return "The evidence is spread, so no one finding is significant. The likeliest:"


def handful_sentence(rows: list[int]) -> str:
    numbers, positions = (", ".join(str(row + first) for row in rows) for first in (1, 0))
    count, plural = ("one row", "") if len(rows) == 1 else (f"{len(rows)} rows", "s")
    return (
        f"The rejection rests on {count}: data row{plural} {numbers} (position{plural} "
        f"{positions}, counted from 0). Check the data there before you change the model."
    )


def failed_checks(checks: "dict[str, Check]") -> "dict[str, Check]":
    """A failed check of dependence is a note or a warning already."""
    return {
        name: c for name, c in checks.items() if c.advice and name not in ("dependence", "spatial")
    }


def verdict_sentence(result: "Verdict") -> str:
    if result.withheld:
        return f"The verdict is withheld. {result.withheld}"
    if result.is_rejected:
        return "The model is misspecified: the test rejects it at the 5% level."
    return "No evidence against the model at the 5% level. That does not prove it right."


def facts(result: "Verdict") -> dict[str, str]:
    rows = f"{result.nobs:,}"
    if result.n_clusters:
        rows += f" in {result.n_clusters:,} clusters"
    if result.n_dropped:
        rows += f" ({result.n_dropped:,} dropped for a missing value or a zero weight)"
    how = f"analytic, {result.settings['variance']} variance"
    if result.null_draws is not None:
        draws = len(result.null_draws)
        how = f"{draws:,} bootstrap draws"
        how += ", none as large" if result.pvalue == 1 / (draws + 1) else ""
    return {
        "Model": result.model,
        "Null": result.null,
        "Rows": rows,
        "Statistic": f"{result.statistic:.4g}",
        "p-value": f"{format_pvalue(result.pvalue)} ({how}; seed {result.seed})",
    }


def title(result: "Verdict") -> str:
    return f"{METHODS[result.method].label} specification test"


def gap_paragraph(gap: "Gap", is_rejected: bool, tolerance: float | None = None) -> str:
    return " ".join([gap_sentence(gap, is_rejected), *gap_remarks(gap, is_rejected, tolerance)])


def notes_of(result: "Verdict") -> list[str]:
    if not result.gap:
        return result.notes
    note = GAP_NOTE
    if not METHODS[result.method].explains:
        note += " The gap comes from the adaptive test's search, which looks in more directions."
    return [*result.notes, note]


def summarize(result: "Verdict") -> str:
    lines, gap = [title(result)], result.gap
    lines += (
        ["", *(wrap("", survival_sentence(e)) for e in result.effects)] if result.effects else []
    )
    if gap:
        lines += ["", wrap("", gap_paragraph(gap, result.is_rejected, result.tolerance)), ""]
    lines += [wrap(f"  {k:<11}", v) for k, v in facts(result).items()]
    lines += ["", wrap("", verdict_sentence(result))]
    lines += [wrap("Warning: ", text) for text in result.warnings]
    if result.findings and result.is_rejected:
        lines += ["", findings_heading(result.findings)]
        for rank, finding in enumerate(result.findings, 1):
            text = f"{finding.label}, {stated_pvalue(finding.pvalue)}"
            if gap and finding.size:
                text += f", size {format_size(finding.size, gap)}"
            lines.append(wrap(f"  {rank}. ", text))
            lines += [wrap("     ", subgroup_sentence(finding, gap))] if finding.subgroup else []
            lines.append(wrap("     ", finding.advice))
        if result.misfit and result.misfit.rows:
            lines.append(wrap("", handful_sentence(result.misfit.rows)))
    if failed := failed_checks(result.checks):
        lines += ["", "Further checks, which are no part of the test:"]
        for name, check in failed.items():
            text = f"{check.summary} {check.advice}"
            lines.append(wrap("  ", f"{name}, {stated_pvalue(check.pvalue)}: {text}"))
    remarks = [wrap("Note: ", text) for text in notes_of(result)]
    return "\n".join(lines + (["", *remarks] if remarks else []))


def printable(text: str) -> str:
    """Control characters in a column's name must not reach a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def wrap(head: str, text: str, *unbroken: re.Pattern[str]) -> str:
    wrapper = textwrap.TextWrapper(WIDTH, head, " " * len(head))
    wrapper.break_long_words = wrapper.break_on_hyphens = False
    # A line does not break inside a short call or these patterns, so that a term can be copied.
    whole = printable(text)
    for pattern in (SHORT_CALL, *unbroken):
        whole = pattern.sub(lambda found: found[0].replace(" ", "\0"), whole)
    return wrapper.fill(whole).replace("\0", " ")
