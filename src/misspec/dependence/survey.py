"""A survey's design: sampling units that were drawn within strata, with replacement."""

from typing import Self

import numpy as np

from misspec.dependence.base import with_group_effects
from misspec.dependence.clusters import Clusters
from misspec.dependence.pieces import by_unit
from misspec.numerics.arrays import Floats, Ints, Rows, recode
from misspec.numerics.projection import Projection


class Survey(Clusters):
    """Each row's stratum has so many `stratum_units` in the whole sample. In a domain, some of them
    hold no row.

    The test flips the units' signs. That counts what a stratum's units share as noise, so it errs
    on the safe side, and has twice the degrees of freedom where a stratum has two units.
    """

    noun = "sampling units"
    robust_errors = "the design's standard errors"

    def take(self, rows: Rows) -> Self:
        labels = {name: recode(codes[rows]) for name, codes in self.labels.items()}
        counts = self.labels["stratum_units"][rows]
        return type(self)(len(counts), labels | {"stratum_units": counts})

    def _by_unit(self, name: str) -> Ints:
        return self.labels[name][np.unique(self.unit, return_index=True)[1]]

    @property
    def degrees(self) -> float:
        shared = np.bincount(self._by_unit("stratum")) > 1
        return max(self.n_units - int(shared.sum()), 1)

    @property
    def notes(self) -> list[str]:
        lonely = int(np.sum(self._by_unit("stratum_units") == 1))
        note = f"Strata with one sampling unit are compared with the overall mean: {lonely} in all."
        return [note] * bool(lonely)

    def variance_of_sums(self, terms: Floats) -> Floats:
        """Σ n/(n - 1) Σ (t - t̄)² over the strata, as R's survey package has it with
        survey.lonely.psu = "adjust"."""
        totals = by_unit(self.unit, np.ones(self.rows)) @ terms.T
        stratum, sizes = self._by_unit("stratum"), self._by_unit("stratum_units")
        spare = np.maximum(sizes - 1, 1)
        sums = (by_unit(stratum, np.ones(len(stratum))) @ totals)[stratum]
        return (sizes / spare) @ totals**2 - ((sizes > 1) / spare) @ (totals * sums)

    def corrected(self, residual: Floats, fitted: Projection, spare: int) -> tuple[Floats, float]:
        return residual, 1.0

    def _draw_scores(self, scores: Floats, rng: np.random.Generator) -> Floats:
        return with_group_effects(scores, [self.unit], rng)
