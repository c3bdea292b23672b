"""`data.parquet`: the columns that a study uses, and nothing of the others but anonymous codes."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.dependence.hints import Hints
from misspec.dependence.sites import Sites
from misspec.doubts import Doubt
from misspec.errors import InputError, TooLarge
from misspec.intake.preparing import with_placeholders
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.models.base import Model
from misspec.numerics.arrays import Ints
from misspec.structure.coordinates import obvious_names
from misspec.structure.groups import grouping_by, groupings_of, some_rows
from misspec.structure.nearby import patches_of
from misspec.structure.stage import settled_fit
from misspec.study.sources import Entry, bytes_of, columns_in_use, request_of, table_for
from misspec.tables.reader import read_table
from misspec.tables.store import Record, read_parquet_record, write_parquet
from misspec.tables.table import Table


def save_table(path: Path, whole: Table, models: list[Entry], record: Record) -> Table:
    """Each model has a part of its own in the record: its columns, as it names them, and hints."""
    parts: Record = {}
    for entry in models:
        own = table_for(entry, whole)
        table = own.narrowed(columns_in_use(entry, own.frame))
        stored = dict(zip(own.frame, whole.frame, strict=True))
        part: Record = {
            "columns": {stored[name]: name for name in table.frame},
            "notes": table.notes,
            "bytes": bytes_of(entry, own.frame),
        }
        if len(table.frame.columns) < len(whole.frame.columns) and not entry["independent"]:
            try:
                model = build_model(request_of(entry, own.frame))
                derived = with_placeholders(table.frame, Roles.among(entry))
                part["hints"] = _anonymous_hints(model, own.frame, derived)
            except TooLarge:
                raise
            except InputError:
                # The step that fits the model reports what is wrong with it.
                pass
        parts[entry["name"]] = part
    used = {name for part in parts.values() for name in part["columns"]}
    table = whole.narrowed([name for name in whole.frame if name in used])
    write_parquet(
        path, table.frame, {"notes": table.notes, "parts": parts, **record}, keeps_types=True
    )
    return table


def _anonymous_hints(model: Model, whole: pd.DataFrame, kept: pd.DataFrame) -> Record:
    """What the unused columns showed of related rows. Each list has a code for each row."""
    sample, hints = model.sample, Record()
    is_mapped = bool(sample.places) and not {*(obvious_names(whole) or ())} <= {*kept}
    candidates = groupings_of(sample, some_rows(len(sample)))
    if not (is_mapped or any(grouping.name not in kept for grouping in candidates)):
        return hints
    fit = settled_fit(model)

    def by_row(codes: Ints) -> list[int]:
        """A row that takes no part is a group of its own."""
        every = codes.max() + 1 + np.arange(len(whole))
        every[sample.row] = codes
        return every.tolist()

    ids = (name for name in fit.structure.ids if name not in kept)
    hints["groups"] = {name: by_row(grouping_by(sample, name).codes) for name in ids}
    if is_mapped and (sites := sample.nearest_sites):
        hints["sites"] = sites.to_dict()
    if is_mapped and fit.structure.on_map and fit.structure.on_map.is_found:
        patch, doubts = patches_of(fit)
        hints |= {"patches": by_row(patch), "doubts": list(map(asdict, doubts))}
    return hints


def load_frame(path: Path) -> pd.DataFrame:
    return read_table(path).frame


def load_request(entry: Entry, path: Path) -> Request:
    """With the stored hints, the structure stage finds what it would in the whole table."""
    part = read_parquet_record(path)["parts"][entry["name"]]
    frame = load_frame(path)[list(part["columns"])].rename(columns=part["columns"])
    request, stored = request_of(entry, frame), part.get("hints", {})
    hints = Hints(
        columns={n: _unordered(codes) for n, codes in stored.get("groups", {}).items()},
        sites=Sites.from_dict(stored["sites"]) if "sites" in stored else None,
        patches=np.array(stored["patches"]) if "patches" in stored else None,
        doubts=tuple(Doubt(**doubt) for doubt in stored.get("doubts", ())),
    )
    return replace(request, roles=replace(request.roles, hints=hints))


def _unordered(codes: list[int]) -> pd.Categorical:
    """As labels, so that no trend is sought in them."""
    return pd.Categorical.from_codes(codes, pd.Index([f"#{k}" for k in range(max(codes) + 1)]))
