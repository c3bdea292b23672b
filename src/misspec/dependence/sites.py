"""Which rows are nearest on the map, as codes that hold no coordinate."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from misspec.dependence.places import Places
from misspec.numerics.arrays import Ints, evenly_spaced

NEAREST, MOST_ROWS = 4, 30_000


@dataclass(frozen=True)
class Sites:
    """Each `row` of the user's data is at a `site`. `pairs` is 2 × links, between near sites of
    different units."""

    names: tuple[str, str]
    row: Ints
    site: Ints
    pairs: Ints

    @classmethod
    def of(cls, places: Places, row: Ints, unit: Ints) -> Self | None:
        from scipy.spatial import KDTree

        rows = np.unique(row, return_index=True)[1]
        rows = rows[np.isfinite(places.values[rows]).all(axis=1)]
        if not len(rows):
            return None
        rows = rows[evenly_spaced(len(rows), MOST_ROWS)]
        points, unit = places.take(rows).points, unit[rows]
        # A unit's own rows may fill its nearest places, so each unit is one point at each place.
        _, first, site = np.unique(
            np.column_stack([unit, points]), axis=0, return_index=True, return_inverse=True
        )
        nearest = KDTree(points[first]).query(points[first], min(NEAREST + 1, len(first)))[1]
        ends = np.arange(len(first)).repeat(nearest.size // len(first)), nearest.ravel()
        pairs = np.unique(np.sort(ends, axis=0), axis=1)
        pairs = pairs[:, unit[first[pairs[0]]] != unit[first[pairs[1]]]]
        # Sites are numbered by their first rows, and so not from west to east.
        number = np.argsort(np.argsort(first))
        return cls(places.names, row[rows], number[site.ravel()], np.unique(number[pairs], axis=1))

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(values).tolist() for name, values in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        codes = (np.array(stored[name], dtype=int) for name in ("row", "site", "pairs"))
        return cls(tuple(stored["names"]), *codes)
