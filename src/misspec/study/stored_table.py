"""`data.parquet`: the columns that a study uses, and nothing of the others but anonymous codes."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from misspec.dependence.sites import Sites
from misspec.intake.table import build_model
from misspec.models.fit import Fit
from misspec.structure.coordinates import obvious_names
from misspec.study.sources import Entry, columns_in_use, request_of
from misspec.tables.reader import read_table
from misspec.tables.store import Record, read_parquet_record, write_parquet
from misspec.tables.table import Table


def save_table(path: Path, whole: Table, entry: Entry, further: list[str], record: Record) -> Table:
    table = whole.narrowed(columns_in_use(entry, whole.frame, further))
    facts: Record = {"notes": table.notes}
    if not entry["coordinates"] and not {*(obvious_names(whole.frame) or ())} <= {*table.frame}:
        sites = build_model(request_of(entry, whole.frame)).sample.nearest_sites
        facts["sites"] = sites and sites.to_dict()
    write_parquet(path, table.frame, facts | record, keeps_types=True)
    return table


def load_frame(path: Path) -> pd.DataFrame:
    return read_table(path).frame


def with_stored_sites(fit: Fit, path: Path) -> Fit:
    """The check for spatial dependence then gives what it would on the whole table."""
    if "sites" not in (record := read_parquet_record(path)):
        return fit
    sites = record["sites"] and Sites.from_dict(record["sites"])
    return replace(fit, sample=replace(fit.sample, places=None, sites=sites))
