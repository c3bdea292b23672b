"""Which class each column of predictions is for. The outcome's values alone cannot say: a class
may not occur, and either of two labels may be the event."""

from collections.abc import Sequence

import pandas as pd

MARKS = "_ .:="


def is_named_for(column: str, level: str) -> bool:
    column, level = column.casefold(), level.casefold()
    return column == level or any(
        column.endswith(mark + level) or column.startswith(level + mark) for mark in MARKS
    )


def owner_of(level: str, columns: Sequence[str]) -> str | None:
    """The one column that is named for it. A name's ending counts before its start."""
    named = [name for name in columns if is_named_for(name, level)]
    ending = [name for name in named if name.casefold().endswith(level.casefold())]
    return next((own[0] for own in (ending, named) if len(own) == 1), None)


def named_event(labels: Sequence[str], columns: Sequence[str]) -> str | None:
    """Of an outcome's two labels, the one that the last column of predictions is named for."""
    named = [label for label in labels if columns and is_named_for(columns[-1], label)]
    # p_not_paid also ends in "paid".
    is_nested = len(named) == 2 and is_named_for(*sorted(named, key=len, reverse=True))
    return max(named, key=len) if len(named) == 1 or is_nested else None


def predicted_classes(
    seen: Sequence[str], outcome: pd.Series | None, columns: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The classes, and their columns in that order. Columns that are named for the classes go by
    name, and others in the classes' own order."""
    classes = list(seen)
    if len(columns) > len(seen):
        classes = _with_absent_classes(classes, outcome, columns)
    owners = [owner_of(level, columns) for level in classes]
    is_named = sorted(filter(None, owners)) == sorted(columns)
    return classes, list(filter(None, owners) if is_named else columns)


def _with_absent_classes(
    seen: list[str], outcome: pd.Series | None, columns: Sequence[str]
) -> list[str]:
    if outcome is not None and isinstance(outcome.dtype, pd.CategoricalDtype):
        declared = [str(level) for level in outcome.cat.categories]
        if len(declared) == len(columns) and set(seen) <= set(declared):
            return declared
    owners = {owner_of(level, columns): level for level in seen}
    if None not in owners and len(owners) == len(seen):
        column, level = next(iter(owners.items()))
        stem = str(column)[: -len(level)]
        return [owners.get(name, name.removeprefix(stem)) for name in columns]
    # Whole numbers say where they belong if they reach the first class or the last.
    for first, end in ((0, 0), (1, len(columns))):
        numbered = [str(first + k) for k in range(len(columns))]
        if str(end) in seen and set(seen) <= set(numbered):
            return numbered
    return seen
