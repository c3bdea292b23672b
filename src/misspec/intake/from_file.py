"""A data file, read for one model."""

from dataclasses import replace
from pathlib import Path

from misspec.errors import unknown_column
from misspec.intake.columns import match_case, renaming_notes
from misspec.intake.formula.source import other_case, parse_for
from misspec.intake.formula.terms import categorical_in, names_in
from misspec.intake.preparing import columns_read, with_placeholders
from misspec.intake.rows import Roles, has_column
from misspec.structure.coordinates import is_coordinate
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import is_named
from misspec.tables.reader import read_table
from misspec.tables.table import Table


def read_for_model(
    path: Path,
    options: ReadOptions,
    formula: str | None,
    roles: Roles,
    departure: str = "",
) -> Table:
    """Read a file, and raise the problems of the columns that the model uses."""
    table = read_table(path, options, f"{roles.hint(formula)} {departure}", is_coordinate)
    return checked_for(table, formula, roles, departure)


def checked_for(table: Table, formula: str | None, roles: Roles, departure: str = "") -> Table:
    named, frame = (
        [*roles.named_columns(), *roles.named_extras()],
        with_placeholders(table.frame, roles),
    )
    parsed = parse_for(formula, frame, roles) if formula else None
    renames = other_case(parsed, frame, roles, {}) if parsed else match_case(frame, named)
    table, frame = table.renamed(renames), frame.rename(columns=renames)
    for name in named:
        if not has_column(frame, name):
            raise unknown_column(name, frame.columns)
    # Any label will do for a cluster, and `C()` says that a column holds labels.
    used = [name for name in named if name not in roles.named_labels()]
    labels = [*roles.named_labels(), *(parsed.groupings if parsed else ())]
    for side in parsed.sides if parsed else ():
        labels += categorical_in(side)
        used += [name for name in names_in(side) if name not in categorical_in(side)]
    used += [n for n in table.frame if is_named(n, departure)]
    for name, is_label in columns_read(roles):
        (labels if is_label else used).append(name)
    table.require(used, labels)
    remarks = [table.remarks[name] for name in dict.fromkeys(used) if name in table.remarks]
    return replace(table, notes=[*table.notes, *renaming_notes(renames), *remarks])
