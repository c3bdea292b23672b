"""What `misspec run` shows: progress, then the verdicts or the cause of a failure."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import MofNCompleteColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from misspec.methods.table import METHODS
from misspec.reports.text import format_pvalue, gap_paragraph, printable
from misspec.study.stored_verdicts import read_verdicts

STUDIES_OF_TARGET = {
    "all": ["datasets"],
    "empirical": ["empirical"],
    "simulation": ["simulation"],
    "paper": ["empirical", "simulation"],
    "families": ["families"],
    "edge": ["edge"],
}
STEPS_DONE = re.compile(r"(\d+) of (\d+) steps .* done")
TOTAL = re.compile(r"total +(\d+)\s*$")
# `scripts/_job.py` prints the first for a failed job, and Snakemake's own errors start the second.
JOB_ERROR = re.compile(r"Error in \w+: ")
OWN_ERROR = re.compile(r"\w*(Error|Exception)\b|snakemake: error")
KILLED = re.compile(r"\bKilled\b|SIGKILL|exit status 137")
MOST_LINES, LONGEST_LINE = 12, 600


class Progress:
    """A bar on a terminal. Elsewhere, a line for each fifth of the jobs."""

    def __init__(self) -> None:
        self.console, self.was_a_run, self.fifths = Console(stderr=True), False, 0
        self.bar = Bar(
            *Bar.get_default_columns()[:2],
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            console=self.console,
            transient=True,
            disable=not self.console.is_terminal,
        )
        self.task = self.bar.add_task("Jobs", total=None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def read(self, line: str) -> None:
        if line.startswith("Nothing to be done"):
            self.was_a_run = True
            self.console.print("Nothing to be done: the results are up to date.")
        elif line.startswith("Another release's results"):
            self.console.print(line.strip(), markup=False, highlight=False, soft_wrap=True)
        elif total := TOTAL.match(line):
            self.bar.update(self.task, total=int(total[1]))
            self.bar.start()
        elif steps := STEPS_DONE.match(line):
            self.was_a_run, done, count = True, int(steps[1]), int(steps[2])
            self.bar.update(self.task, completed=done, total=count)
            if not self.console.is_terminal and 5 * done // count > self.fifths:
                self.fifths = 5 * done // count
                self.console.print(f"{done} of {count} jobs done")


def cause_of_failure(lines: list[str]) -> list[str]:
    lines = [line.rstrip() for line in lines if line.strip()]
    shown = list(dict.fromkeys(line for line in lines if JOB_ERROR.match(line)))
    if not shown and any(KILLED.search(line) for line in lines):
        return ["Error: a job was killed. If memory ran out, use fewer --cores."]
    if not shown:
        first = next((j for j, line in enumerate(lines) if OWN_ERROR.match(line)), -MOST_LINES)
        shown = [line for line in lines[first:] if not line.lstrip().startswith('File "')]
        if shown and shown[0].startswith("WorkflowError"):
            shown = [f"Error: {shown[1]}", *shown[2:]] if len(shown) > 1 else shown
    return [printable(line.expandtabs())[:LONGEST_LINE] for line in shown[:MOST_LINES]]


def verdict_lines(results: Path, arguments: list[str]) -> Iterator[str]:
    targets = [argument for argument in arguments if argument in STUDIES_OF_TARGET]
    asks_for_part = any(a.startswith(("results/", "--until", "-U", "--omit")) for a in arguments)
    if not targets and asks_for_part:
        yield "Done."
        return
    for study in dict.fromkeys(s for t in targets or ["all"] for s in STUDIES_OF_TARGET[t]):
        if (summary := results / study / "summary.csv").is_file():
            verdicts = read_verdicts(summary)
            width = max(map(len, verdicts))
            for name, row in verdicts.items():
                if row.pvalue is None:
                    yield f"{name:{width}}  verdict withheld"
                    yield f"  {printable(row.withheld or '')}"
                    continue
                verdict = "misspecified" if row.is_rejected else "no evidence against it"
                test = f"{METHODS[row.method].label} test, p = {format_pvalue(row.pvalue)}"
                yield f"{name:{width}}  {verdict} ({test})"
                if row.gap:
                    yield printable(f"  {gap_paragraph(row.gap, row.is_rejected, row.tolerance)}")
                yield from (f"  Warning: {printable(text)}" for text in row.warnings)
        page = results / "index.html" if study == "datasets" else results / study / "report.html"
        if page.is_file():
            yield f"Report: {page}"
