"""From a data set's entry to its table and its model. The shell and the workflow share this."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from misspec.formula_code import MODULES, Code
from misspec.intake.formula.expressions import tree_of, usage_in
from misspec.intake.formula.matrices import width_of
from misspec.intake.formula.source import other_case, parse_for, uses_of
from misspec.intake.formula.terms import names_in
from misspec.intake.from_file import checked_for
from misspec.intake.preparing import columns_read, with_placeholders
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.models.base import Model
from misspec.models.table import FAMILIES
from misspec.numerics.memory import REPAIR_WEIGHT, bytes_for
from misspec.structure.coordinates import is_coordinate
from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table
from misspec.tables.table import Table
from misspec.user_code import load_reference

if TYPE_CHECKING:
    from misspec.study.config import Dataset

Entry = dict[str, Any]


def _given(entry: Entry) -> Entry:
    return {key: value for key, value in entry.items() if value}


def entry_of(dataset: "Dataset") -> Entry:
    further = further_columns(dataset.power.departure if dataset.power else None, dataset.formula)
    return dataset.model_dump() | {"further": further}


def load_table(
    entry: Entry, mirror: Path | None, download: dict[str, Any], models: Iterable[Entry]
) -> Table:
    """The data set's table, read once for all these models."""
    if entry["file"]:
        hints = (
            f"{Roles.among(_given(one)).hint(one['formula'])} {_further(one)}" for one in models
        )
        path, options = Path(entry["file"]).expanduser(), ReadOptions(**entry["read"])
        return read_table(path, options, " ".join(hints), is_coordinate)
    if entry["statsmodels"]:
        from statsmodels import datasets

        return Table(getattr(datasets, entry["statsmodels"]).load_pandas().data)
    from misspec.tables.uci import DATASETS, fetch_uci

    cache, timeout, retries = Path(download["cache"]), download["timeout"], download["retries"]
    return Table(fetch_uci(DATASETS[entry["uci"]], mirror, cache, timeout, retries))


def table_for(entry: Entry, whole: Table) -> Table:
    """As one model names its columns. It raises what is wrong with those."""
    table = checked_for(whole, entry["formula"], Roles.among(_given(entry)), _further(entry))
    if entry["model"]:
        table.require(_columns_of_model(entry))
    return table


def _further(entry: Entry) -> str:
    return " ".join(f"`{name}`" for name in entry["further"])


def _columns_of_model(entry: Entry) -> list[str]:
    spec = load_reference(entry["model"])
    return [
        *spec.covariates,
        *getattr(spec, "uses", ()),
        *filter(None, [getattr(spec, "outcome", "")]),
    ]


def further_columns(departure: str | None, formula: str | None) -> list[str]:
    """Those that a departure may add to the model's, so that most changes of it refit nothing."""
    sealed = Code.read(formula or "").sealed
    own = re.findall(r"(?<![\w.])\w+(?![\w.(])", sealed) if "-" not in sealed else []
    names = usage_in(tree_of(Code.read(departure or "0"))).names
    return sorted(set(names) - {*own, *MODULES}) if formula else []


def columns_in_use(entry: Entry, frame: pd.DataFrame) -> list[str]:
    roles = Roles.among(_given(entry))
    names = [*roles.named_columns(), *roles.named_extras(), *entry["further"]]
    names += [name for name, _ in columns_read(roles)]
    stored, frame = list(frame), with_placeholders(frame, roles)
    if entry["formula"]:
        parsed = parse_for(entry["formula"], frame, roles)
        uses = [*uses_of(parsed), *(usage_in(tree_of(code)) for code in parsed.strata)]
        names += [name for use in uses for name in use.names]
        names += other_case(parsed, frame, roles, {})
    else:
        names += _columns_of_model(entry)
    used = {part for name in names for part in ([name] if name in frame else name.split("^"))}
    return [name for name in stored if name in used]


def bytes_of(entry: Entry, frame: pd.DataFrame) -> list[int]:
    """What the rows need for a test, and what a repair adds. The rules ask for memory by this."""
    roles, family = Roles.among(_given(entry)), FAMILIES[entry["family"]]
    width, classes, frame = frame.shape[1], 2, with_placeholders(frame, roles)
    if entry["formula"]:
        parsed = parse_for(entry["formula"], frame, roles)
        width = width_of(parsed.regressors, frame)[0]
        outcomes = [name for name in names_in(parsed.outcome) if name in frame]
        classes = frame[outcomes[0]].nunique() if outcomes and family.outcome == "category" else 2
    return [bytes_for(len(frame), width, w) for w in (family.memory_weight(classes), REPAIR_WEIGHT)]


def model_of(entry: Entry, data: pd.DataFrame) -> Model:
    return build_model(request_of(entry, data))


def request_of(entry: Entry, data: pd.DataFrame | None) -> Request:
    return Request.of(entry["formula"] or load_reference(entry["model"]), data, **_given(entry))
