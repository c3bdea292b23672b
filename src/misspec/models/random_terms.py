"""A formula's random effects, as plain arrays."""

from dataclasses import dataclass, replace
from typing import Self

from misspec.numerics.arrays import Floats, Ints, recode


@dataclass(frozen=True)
class RandomTerm:
    """Each level of the grouping has an effect for each column, and they may be correlated."""

    grouping: str
    codes: Ints
    columns: Floats
    names: tuple[str, ...]

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    def take(self, rows: Ints) -> Self:
        return replace(self, codes=recode(self.codes[rows]), columns=self.columns[rows])
