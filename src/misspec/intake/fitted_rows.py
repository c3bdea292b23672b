"""The rows that another package fitted, with the roles that it and the user give them."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.options import ROLE_KEYS
from misspec.intake.rows import (
    MOST_NAMES,
    Roles,
    Selection,
    has_labels_of,
    refuse_longer,
    select_rows,
)
from misspec.numerics.arrays import Ints


@dataclass(frozen=True)
class FittedRows:
    """They have these `positions` among the `total` rows of the user's table."""

    positions: Ints
    total: int
    labels: pd.Index | None = None
    # It is the table on the fitted rows, once that is found and confirmed.
    frame: pd.DataFrame | None = None
    has_changed: bool = False

    def select(self, own: Roles, given: Roles, replaceable: Container[str]) -> Selection:
        """Its `row` counts the fitted rows. The user may override the `replaceable` roles."""
        roles = {role: value for role in ROLE_KEYS if (value := getattr(given, role)) is not None}
        for role in (role for role in roles if role not in replaceable):
            if role in ("offset", "exposure", "absorb", "counts"):
                raise InputError(f"Give `{role}` to the package that fits the model, or a formula.")
            if role in ("weights", "cluster") and getattr(own, role) is not None:
                raise InputError(f"The fitted result has its own {role}; do not pass `{role}` too.")
        if self.has_changed and roles:
            raise InputError(
                "The table was changed or sorted after the fit, so its rows no longer line up with "
                f"the fit's, and `{next(iter(roles))}` cannot be matched to them. Fit again."
            )
        index = pd.Index(self.positions) if self.labels is None else self.labels
        frame = pd.DataFrame(index=index) if self.frame is None else self.frame
        if isinstance(own.time, pd.Series):
            own = replace(own, time=own.time.set_axis(frame.index))
        cut = {role: self._on_fitted_rows(value, frame, role) for role, value in roles.items()}
        if given.left_out is not None:
            cut["left_out"] = np.flatnonzero(np.isin(self.positions, given.left_out))
        return select_rows(frame, [], replace(own, **cut, independent=given.independent))

    def _on_fitted_rows(self, value: Any, frame: pd.DataFrame, role: str) -> Any:
        """Per-row values may be given for the whole table, or for the fitted rows alone."""
        if isinstance(value, Mapping):
            return {name: self._on_fitted_rows(one, frame, role) for name, one in value.items()}
        if isinstance(value, list | tuple) and len(value) <= MOST_NAMES:
            return [self._on_fitted_rows(one, frame, role) for one in value]
        if not np.ndim(value):
            return value
        if not isinstance(value, pd.Series | pd.DataFrame):
            return np.asarray(value)[self.positions] if len(value) == self.total else value
        is_numbered = self.labels is None or self.labels.equals(pd.Index(self.positions))
        if len(value) > self.total and is_numbered:
            refuse_longer(value, frame, role)
            return value.iloc[self.positions].set_axis(frame.index)
        if self.labels is not None and has_labels_of(value, frame.index):
            return value.loc[value.index.isin(frame.index)]
        if len(value) == self.total:
            return value.iloc[self.positions].set_axis(frame.index)
        is_by_position = self.labels is None and len(value) == len(frame)
        return value.set_axis(frame.index) if is_by_position else value
