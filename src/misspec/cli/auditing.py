"""`misspec audit`, on a folder of results or on an archive."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import typer

from misspec.cli.run import run_workflow
from misspec.reports.progress import slow_progress
from misspec.reports.text import printable
from misspec.study.archive.unpack import audit_archive, is_archive, rerun_archive, unpacked
from misspec.study.audit import audit
from misspec.study.rerun import rerun_study


def run_audit(path: Path, is_rerun: bool) -> int:
    """The exit status."""
    with ExitStack() as stack:
        root = stack.enter_context(unpacked(path)) if is_archive(path) else None
        with slow_progress(0.5) as progress:
            outcome = audit_archive(root, progress) if root else audit(path, progress)
        compared, run = 0, partial(run_workflow, shows_verdicts=False)
        if is_rerun and not outcome.problems:
            typer.echo(
                "This runs the study's code: its formulas, and any files of its own.", err=True
            )
            # A cluster's nodes could not see the scratch folder.
            os.environ.pop("SNAKEMAKE_PROFILE", None)
            if root:
                compared = rerun_archive(root, outcome, run)
            else:
                compared = sum(rerun_study(study, outcome, run) for study in outcome.studies)

    def shown(text: str) -> str:
        return printable(text.replace(f"{root}{os.sep}", "") if root else text)

    for problem in outcome.problems:
        typer.echo(shown(problem), err=True)
    for gap in [*outcome.gaps, *outcome.notes]:
        typer.echo(f"Note: {shown(gap)}")
    if outcome.problems:
        return 1
    partly = f", {len(outcome.gaps)} checked only in part" if outcome.gaps else ""
    typer.echo(
        f"Audit passed: {outcome.files} checksums, {outcome.recomputed} results recomputed{partly}."
    )
    if is_rerun:
        typer.echo(f"Rerun passed: {compared} files agree with what the sources give now.")
    return 0
