"""Independent rows."""

import numpy as np

from misspec.dependence.base import Dependence
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.projection import Projection, unfitted


class Independent(Dependence):
    is_rowwise = True
    noun = "rows"
    robust_errors, centring_factor = "robust standard errors", 1.0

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

    def score_terms(self, residual: Floats, direction: Floats) -> tuple[Floats, float]:
        terms = residual * direction
        return terms, float(terms @ terms)

    def variance_of_sums(self, terms: Floats) -> Floats:
        return np.vecdot(terms, terms)

    def variance_of_total(self, residual: Floats, most: int) -> float:
        return float(residual @ residual)

    def corrected(self, residual: Floats, fitted: Projection, spare: int) -> tuple[Floats, float]:
        """HC3."""
        return residual / unfitted(fitted.leverage), 1.0
