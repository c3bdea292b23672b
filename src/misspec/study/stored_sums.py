"""What the jobs of a table in batches store and read. `results/README.md` describes the files."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from misspec.errors import InputError
from misspec.partitioned.estimate import Estimate
from misspec.partitioned.fitted import Fitted
from misspec.partitioned.method import SummedTest, summed_test
from misspec.partitioned.source import Source
from misspec.partitioned.survey import Survey
from misspec.partitioned.template import Batch, Template
from misspec.partitioned.totals import Totals
from misspec.settings import Settings
from misspec.study.sources import request_of
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Piece, find_partitions
from misspec.tables.store import (
    Arrays,
    Record,
    prefixed,
    read_arrays,
    read_stored_table,
    under,
    write_arrays,
)

Paths = Mapping[str, Path]


def source_of(params: Record) -> Source:
    partitions = find_partitions(Path(params["dataset"]["file"]).expanduser())
    if partitions is None or partitions.digest != params["files"]:
        raise InputError(f"The files of {params['dataset']['file']!r} changed during the run.")
    return Source(
        request_of(params["dataset"], None),
        partitions,
        params["seed"],
        ReadOptions(**params["dataset"]["read"]),
    )


def pieces_of(source: Source, group: str) -> list[Piece]:
    first, last = map(int, group.split("-"))
    return source.partitions.pieces[first : last + 1]


def load_survey(path: Path) -> Survey:
    table, record = read_stored_table(path)
    return Survey.from_stored(table, record["survey"])


def load_template(inputs: Paths, params: Record) -> Template:
    return Template(source_of(params), load_survey(inputs["data"]))


def save_estimate(path: Path, estimate: Estimate, sums: Arrays, record: Record) -> None:
    arrays = prefixed("estimate.", estimate.stored()) | prefixed("sums.", sums)
    write_arrays(path, arrays, {"is_final": estimate.is_final, **record})


def load_fitted(inputs: Paths, params: Record) -> Fitted:
    """After any step of the fit."""
    stored = read_arrays(inputs["fit"])
    estimate = Estimate.from_stored(under("estimate.", stored))
    return Fitted(load_template(inputs, params), estimate, under("sums.", stored))


def load_summed_test(method: str, inputs: Paths, params: Record) -> SummedTest:
    return summed_test(method)(load_fitted(inputs, params), Settings(**params["test"]))


def save_sums(
    path: Path, fitted: Fitted, function: Callable[[Batch], Arrays], group: str, record: Record
) -> None:
    template = fitted.template
    totals = template.add_up(function, fitted.estimate.theta, pieces_of(template.source, group))
    write_arrays(path, dict(sorted(totals.stored.items())), record)


def added(paths: Iterable[Path]) -> Arrays:
    return Totals.of(map(read_arrays, paths)).sums
