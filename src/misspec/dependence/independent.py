"""Independent rows."""

import numpy as np

from misspec.dependence.base import Dependence
from misspec.numerics.arrays import Floats, Ints


class Independent(Dependence):
    is_rowwise = True
    noun = "rows"

    @property
    def unit(self) -> Ints:
        return np.arange(self.rows)

    @property
    def n_units(self) -> int:
        return self.rows

    @property
    def degrees(self) -> float:
        return np.inf

    def order(self, rng: np.random.Generator) -> Ints:
        return rng.permutation(self.rows)

    def cut_near(self, position: int) -> int:
        return position

    def on_rows(self, multipliers: Floats) -> Floats:
        return multipliers
