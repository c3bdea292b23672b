"""What a table holds beside the model, and may show which rows are related."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from misspec.dependence.sites import Sites
from misspec.doubts import Doubt
from misspec.numerics.arrays import Ints, Rows


@dataclass(frozen=True)
class Hints:
    # Each of the sample's rows has this position in the arrays below.
    position: Ints = field(default_factory=lambda: np.empty(0, dtype=int))
    # These are the columns that have no other job.
    columns: Mapping[str, Any] = field(default_factory=dict)
    # A stored table has these codes in place of coordinates that the study does not use.
    sites: Sites | None = None
    patches: Ints | None = None
    # These remain with those patches.
    doubts: tuple[Doubt, ...] = ()

    def take(self, rows: Rows) -> Self:
        return replace(self, position=self.position[rows]) if len(self.position) else self
