"""A result in plain words."""

import textwrap
from typing import TYPE_CHECKING

from misspec.methods.table import METHODS

if TYPE_CHECKING:
    from misspec.diagnosis.verdict import Verdict

LEVEL = 0.05
WIDTH = 88


def format_pvalue(pvalue: float) -> str:
    if pvalue < 1e-16:
        return "<1e-16"
    return f"{pvalue:.1e}" if pvalue < 0.0005 else f"{pvalue:.3f}"


def verdict_sentence(pvalue: float) -> str:
    if pvalue <= LEVEL:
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


def summarize(result: "Verdict") -> str:
    lines = [title(result), *(_wrap(f"  {k:<11}", v) for k, v in facts(result).items())]
    lines += ["", verdict_sentence(result.pvalue)]
    lines += [_wrap("Warning: ", text) for text in result.warnings]
    if result.findings and result.pvalue <= LEVEL:
        lines += ["", "Where (p-values adjusted for the search):"]
        for rank, finding in enumerate(result.findings, 1):
            lines.append(
                _wrap(f"  {rank}. ", f"{finding.label}, p = {format_pvalue(finding.pvalue)}")
            )
            lines.append(_wrap("     ", finding.advice))
        lines += ["", f"How much: {result.misfit}."]
    remarks = [_wrap("Note: ", text) for text in result.notes]
    return "\n".join(lines + (["", *remarks] if remarks else []))


def printable(text: str) -> str:
    """Control characters in a column's name must not reach a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _wrap(head: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )
