"""The residuals as a sum of pieces whose signs a bootstrap may flip."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from misspec.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Pieces:
    """A direction's terms are `matrix @ direction`. The first `drawn` of them get multipliers."""

    matrix: sparse.csc_array
    drawn: int

    def of(self, directions: Floats) -> Floats:
        """The terms of one direction, or of each column of several."""
        return self.matrix @ directions

    def variance(self, terms: Floats) -> Floats:
        """A score's variance, from its terms along the last axis."""
        return np.einsum("...j,...j->...", terms, terms)


def by_unit(unit: Ints, values: Floats) -> sparse.csc_array:
    """Units × rows, with each row's value in its unit."""
    return sparse.csc_array((values, unit, np.arange(len(unit) + 1)))
