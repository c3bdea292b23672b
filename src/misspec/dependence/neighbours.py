"""What was found of dependence between neighbouring rows."""

from dataclasses import dataclass, replace
from typing import Self

from misspec.dependence.base import Dependence
from misspec.numerics.arrays import Rows

# Dependence needs both, so that it is found in about 1 in 100 tables of independent rows.
FOUND_PVALUE, FOUND_CORRELATION = 0.01, 0.03


@dataclass(frozen=True)
class Neighbours:
    pvalue: float
    correlation: float
    # The correlation is the mean over so many rows before each.
    reach: int = 1
    # Where they are dependent, these blocks of rows serve as units, and may still not cope.
    blocks: Dependence | None = None
    do_blocks_cope: bool = False
    # The dependence may be only that of rows which repeat the one before.
    is_from_copies: bool = False
    # Independent rows would look like this too, in some order, if the model were wrong.
    may_be_sorted: bool = False

    @property
    def strength(self) -> float:
        return abs(self.correlation) * self.reach**0.5

    @property
    def are_dependent(self) -> bool:
        return self.pvalue <= FOUND_PVALUE and self.strength >= FOUND_CORRELATION

    @property
    def summary(self) -> str:
        rows = "row" if self.reach == 1 else f"{self.reach} rows"
        return (
            f"Each residual has a correlation of {self.correlation:.2f} with the {rows} before it."
        )

    def take(self, rows: Rows) -> Self:
        return replace(self, blocks=self.blocks and self.blocks.take(rows))
