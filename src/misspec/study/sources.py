"""From a data set's entry to its table and its model. The shell and the workflow share this."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.errors import unknown_column
from misspec.intake.columns import match_case, renaming_notes
from misspec.intake.formula.source import other_case, parse_for
from misspec.intake.formula.terms import categorical_in, names_in
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.models.base import Model
from misspec.tables.options import ReadOptions
from misspec.tables.reader import Table, read_table
from misspec.user_code import load_reference

Entry = dict[str, Any]


def _given(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if value}


def read_for_model(
    path: Path, options: ReadOptions, formula: str | None, roles: Roles, is_whole: bool = True
) -> Table:
    """Read a file, and raise the problems of the columns that the model uses. Unless the table
    `is_whole`, text in the other columns is left as it is."""
    named = [*roles.named_columns(), *(roles.extra or ())]
    table = read_table(
        path, options, " ".join([formula or "", *(f"`{name}`" for name in named)]), is_whole
    )
    parsed = parse_for(formula, table.frame, roles, {}) if formula else None
    renames = (
        other_case(parsed, table.frame, roles, {}) if parsed else match_case(table.frame, named)
    )
    table = table.renamed(renames)
    for name in named:
        if name not in table.frame:
            raise unknown_column(name, table.frame.columns)
    # Any label will do for a cluster, and `C()` says that a column holds labels.
    used = [name for name in named if name not in roles.named_labels()]
    for side in parsed.sides if parsed else ():
        labels = categorical_in(side)
        used += [name for name in names_in(side) if name not in labels]
    table.require(used)
    remarks = [table.remarks[name] for name in dict.fromkeys(used) if name in table.remarks]
    return replace(table, notes=[*table.notes, *renaming_notes(renames), *remarks])


def load_table(entry: Entry, mirror: Path | None, download: dict[str, Any]) -> Table:
    if entry["file"]:
        options = ReadOptions(**entry["read"])
        table = read_for_model(
            Path(entry["file"]).expanduser(), options, entry["formula"], Roles.among(_given(entry))
        )
        if entry["model"]:
            spec = load_reference(entry["model"])
            table.require(
                [*spec.covariates, *getattr(spec, "uses", ()), getattr(spec, "outcome", "")]
            )
        return table
    if entry["statsmodels"]:
        from statsmodels import datasets

        return Table(getattr(datasets, entry["statsmodels"]).load_pandas().data, {}, [])
    from misspec.tables.uci import DATASETS, fetch_uci

    cache, timeout, retries = Path(download["cache"]), download["timeout"], download["retries"]
    return Table(fetch_uci(DATASETS[entry["uci"]], mirror, cache, timeout, retries), {}, [])


def model_of(entry: Entry, data: pd.DataFrame) -> Model:
    return build_model(request_of(entry, data))


def request_of(entry: Entry, data: pd.DataFrame) -> Request:
    return Request.of(entry["formula"] or load_reference(entry["model"]), data, **_given(entry))
