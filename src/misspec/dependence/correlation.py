"""How alike the residuals of some pairs of rows are."""

from dataclasses import dataclass

# Dependence needs both, so that it is found in about 1 in 100 tables of independent rows.
FOUND_PVALUE, FOUND_CORRELATION = 0.01, 0.03


@dataclass(frozen=True)
class Correlation:
    pvalue: float
    size: float
    # It is the mean over so many rows beside each.
    reach: float = 1

    @property
    def strength(self) -> float:
        return abs(self.size) * self.reach**0.5

    @property
    def is_found(self) -> bool:
        return self.pvalue <= FOUND_PVALUE and self.strength >= FOUND_CORRELATION
