"""Conditions that a null hypothesis implies, beyond its covariates: no lag is missing, say."""

from dataclasses import dataclass, replace
from typing import Self

from misspec.numerics.arrays import Floats, Rows


@dataclass(frozen=True)
class Implied:
    """Under the null hypothesis, the residuals are uncorrelated with each of the `directions`."""

    # These are rows × directions.
    directions: Floats
    # A finding's residual curve runs along these values. Rows that it leaves out have NaN.
    along: Floats
    axis: str
    # It has this share of the prior weight of all such conditions.
    weight: float
    # A finding says this.
    label: str
    kind: str
    variables: list[str]
    advice: str
    term: str | None = None

    def take(self, rows: Rows) -> Self:
        return replace(self, directions=self.directions[rows], along=self.along[rows])
