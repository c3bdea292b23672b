"""The directions of the search that stand behind one key's evidence."""

from dataclasses import dataclass

import numpy as np

from misspec.methods.adaptive.catalogue import DirectionFamily
from misspec.methods.adaptive.search import Search, SearchResult
from misspec.numerics.arrays import Floats, Rows

SIMPLE_FAMILIES = ("omitted", "curvature", "products", "implied", "shift", "confidence", "bowls")
DIRECTIONS_PER_FINDING = 4


@dataclass(frozen=True)
class Direction:
    family: DirectionFamily
    position: int
    z: float


def best_directions(
    result: SearchResult, key: int, most: int = DIRECTIONS_PER_FINDING
) -> list[Direction]:
    z = {scored.family.name: scored.scores.z for scored in result.scored}
    weighted = [
        (part.log_weight[j], part.family, int(part.direction[j]))
        for part in result.bayes_factors
        for j in np.flatnonzero(part.key == key)
    ]
    weighted.sort(key=lambda entry: -_with_simplicity(entry[0], entry[1]))
    return [
        Direction(family, position, float(z[family.name][position]))
        for _, family, position in weighted[:most]
    ]


def _with_simplicity(log_weight: float, family: DirectionFamily) -> float:
    """Only for the wording: a jump or a wave is named where it clearly beats a simple term."""
    return log_weight + (max(3, 0.2 * log_weight) if family.name in SIMPLE_FAMILIES else 0)


def values_of(search: Search, directions: list[Direction], rows: Rows) -> Floats:
    values = [search.values(d.family, np.array([d.position]), rows) for d in directions]
    return np.vstack(values, dtype=float)
