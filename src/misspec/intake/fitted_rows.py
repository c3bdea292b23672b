"""The rows that another package fitted, with the roles that it and the user give them."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.rows import Roles, Selection, select_rows
from misspec.numerics.arrays import Ints

OWN_ROLES = ("weights", "cluster")


@dataclass(frozen=True)
class FittedRows:
    """`table` is the user's table, if it still gives the fit; `positions` are rows of it."""

    table: pd.DataFrame | None
    positions: Ints
    total: int
    labels: pd.Index | None
    has_changed: bool = False

    def select(self, own: Roles, given: Roles, replaceable: Container[str] = ()) -> Selection:
        """Its `row` counts the fitted rows. The user may override the `replaceable` roles."""
        if any(role is not None for role in (given.offset, given.exposure, given.absorb)):
            raise InputError(
                "Give an offset, exposure or fixed effects to the package that fits the model."
            )
        for role in (role for role in OWN_ROLES if role not in replaceable):
            if getattr(given, role) is not None and getattr(own, role) is not None:
                raise InputError(f"The fitted result has its own {role}; do not pass `{role}` too.")
        extra = {role: value for role, value in vars(given).items() if value is not None}
        del extra["offset_code"]
        if self.has_changed and extra:
            raise InputError(
                "The table was changed or sorted after the fit, so its rows no longer line up with "
                f"the fit's, and `{next(iter(extra))}` cannot be matched to them. Fit again."
            )
        if self.table is None:
            frame = pd.DataFrame(
                index=range(len(self.positions)) if self.labels is None else self.labels
            )
        else:
            frame = self.table.iloc[self.positions]
        if self.labels is None:
            frame, extra = (
                frame.reset_index(drop=True),
                {r: getattr(given.by_position(), r) for r in extra},
            )
        if isinstance(own.time, pd.Series):
            own = replace(own, time=own.time.set_axis(frame.index))
        cut = {role: self._on_fitted_rows(value) for role, value in extra.items()}
        return select_rows(frame, [], replace(own, **cut))

    def _on_fitted_rows(self, value: Any) -> Any:
        """Per-row values may be given for the whole table, or for the fitted rows alone."""
        is_names = isinstance(value, list | tuple) and len(value) < min(self.total, 10)
        if isinstance(value, dict):
            return {name: self._on_fitted_rows(column) for name, column in value.items()}
        if is_names:
            return [self._on_fitted_rows(one) for one in value]
        if isinstance(value, str) or len(value) != self.total:
            return value
        if not isinstance(value, pd.Series | pd.DataFrame):
            return np.asarray(value)[self.positions]
        if (
            self.labels is not None
            and value.index.nlevels == self.labels.nlevels
            and value.index.is_unique
            and self.labels.isin(value.index).all()
        ):
            return value.loc[value.index.isin(self.labels)]
        return value.iloc[self.positions].reset_index(drop=True)


def alignments(
    table: pd.DataFrame, labels: pd.Index | None, positions: Ints, total: int
) -> Iterator[Ints]:
    """Where the fitted rows may be in the table, the likeliest first."""
    by_label = (
        labels is not None
        and labels.nlevels == table.index.nlevels
        and table.index.is_unique
        and labels.isin(table.index).all()
    )
    if by_label:
        yield table.index.get_indexer(labels)
    if len(table) == total and not (by_label and table.index[positions].equals(labels)):
        yield positions
    elif len(table) == len(positions) and not by_label:
        yield np.arange(len(table))
