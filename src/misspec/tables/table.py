"""The one typed table that every reader gives."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import pandas as pd

from misspec.errors import InputError


@dataclass(frozen=True)
class Table:
    """A column that could not be read has an entry in `problems`, and matters only if used."""

    frame: pd.DataFrame
    # Under `C()` or as a cluster, a column that could not be typed still serves as text.
    problems: dict[str, InputError] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # These say, by column, what a user of that column should know.
    remarks: dict[str, str] = field(default_factory=dict)
    # These of the notes quote a column's cells, and are keyed to its name.
    quoting: dict[str, str] = field(default_factory=dict)

    def renamed(self, names: dict[str, str]) -> "Table":
        problems = {names.get(name, name): error for name, error in self.problems.items()}
        remarks = {names.get(name, name): text for name, text in self.remarks.items()}
        quoting = {note: names.get(name, name) for note, name in self.quoting.items()}
        return Table(self.frame.rename(columns=names), problems, self.notes, remarks, quoting)

    def narrowed(self, columns: list[str]) -> "Table":
        """Without the other columns, and without a word of what they hold."""
        notes = [n for n in self.notes if n not in self.quoting or self.quoting[n] in columns]
        return replace(self, frame=self.frame[columns], notes=notes)

    def require(self, columns: Iterable[str], labels: Iterable[str] = ()) -> None:
        """Any values will do in the `labels`, if they could be read at all."""
        unread = [n for n in labels if n in self.problems and self.frame[n].isna().all()]
        for name in (*columns, *unread):
            if name in self.problems:
                raise self.problems[name]
