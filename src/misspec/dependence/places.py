"""Where the rows lie on a map."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from misspec.numerics.arrays import Floats, Rows

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Places:
    """`values` is rows × 2: east and north, in plane units or as longitude and latitude."""

    names: tuple[str, str]
    values: Floats
    in_degrees: bool

    def take(self, rows: Rows) -> Self:
        return replace(self, values=self.values[rows])

    @cached_property
    def points(self) -> Floats:
        """Straight lines between these are the distances. A globe has three axes, and no edge."""
        if not self.in_degrees:
            return self.values
        longitude, latitude = np.radians(self.values.T)
        ring = np.cos(latitude)
        axes = ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)
        return EARTH_RADIUS_KM * np.column_stack(axes)
