"""No output ever replaces an input. This file stays cheap to import, for the Snakefile."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from misspec.errors import InputError
from misspec.study.config import Config
from misspec.study.paths import MANIFEST, RESULTS, STUDIES
from misspec.tables.partitions import find_partitions

WRITTEN = (*STUDIES, "receipts", "index.html", MANIFEST)


def refuse_report_over(report: Path, table: Path) -> None:
    partitions = find_partitions(table)
    for path in partitions.files if partitions else [table]:
        if report.exists() and path.exists() and report.samefile(path):
            raise InputError("--report names the data file, and would overwrite it.")


def refuse_overwriting(config: Config, sources: Iterable[Path], arguments: Sequence[str]) -> None:
    """`arguments` are Snakemake's, which may ask for its own report."""
    words = [word for argument in arguments for word in argument.split("=", 1)]
    written = [RESULTS / name for name in WRITTEN]
    written += [Path(path) for flag, path in pairwise(words) if flag == "--report"]
    places = {path.resolve(): path for path in written}
    for dataset in config.datasets:
        if dataset.file and RESULTS.resolve().is_relative_to(
            Path(dataset.file).expanduser().resolve()
        ):
            raise InputError(
                f"The table {dataset.file!r} is a folder that holds {RESULTS}/, whose files would "
                "be read with it. Give the table a folder of its own."
            )
    for source in sources:
        real = source.resolve()
        for place in places.keys() & {real, *real.parents}:
            raise InputError(
                f"The input {str(source)!r} is in {places[place]}, which this run writes to. "
                "Keep it elsewhere."
            )
