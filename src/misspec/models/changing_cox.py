"""A Cox model in which some effects change at given times.

Each row is split at those times into episodes, which follow the usual model. Their martingale
increments are uncorrelated, so a row's residual, variance and gradient are its episodes' sums.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from misspec.models.cox import CoxModel, censoring_times
from misspec.models.design import Design, Marked
from misspec.models.fit import Equation, Moments
from misspec.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class ChangingCoxModel(CoxModel):
    """Each `marked` column counts only after its time. `kind` is the episodes' model."""

    marked: Marked
    kind: type[CoxModel]

    null = "the hazard is a baseline times the exponential of the model's index for that period"

    @cached_property
    def names(self) -> list[str]:
        return self.design.without_constant()[1] + self.marked.names

    @cached_property
    def _edges(self) -> Floats:
        return np.array([-np.inf, *np.unique(self.marked.values), np.inf])

    def _columns(self, row: Ints, period: Ints) -> Floats:
        is_on = self._edges[period, None] >= self.marked.values
        return np.hstack([self.matrix[row], self.marked.columns[row] * is_on])

    @cached_property
    def _split(self) -> tuple[Ints, Ints]:
        """Each episode's row and period."""
        entry, time, _ = self.outcome.T
        row, period = np.nonzero(
            (entry[:, None] < self._edges[1:]) & (time[:, None] > self._edges[:-1])
        )
        return row, period

    @cached_property
    def episodes(self) -> CoxModel:
        row, period = self._split
        entry, time, event = self.outcome[row].T
        start, stop = self._edges[period], self._edges[period + 1]
        outcome = np.column_stack(
            [entry.clip(min=start), time.clip(max=stop), event * (time <= stop)]
        )
        design = Design(self._columns(row, period), self.names)
        offset = None if self.offset is None else self.offset[row]
        stratum = self.stratum[row] * len(self._edges) + period
        parts = self.sample.take(row), self.about, design, outcome, offset, stratum, self.is_efron
        return self.kind(*parts, given_weights=self.weights[row])

    def _by_row(self, values: Floats) -> Floats:
        row = self._split[0]
        return sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row))))) @ values

    def log_likelihood(self, theta: Floats) -> float:
        return self.episodes.log_likelihood(theta)

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        return self.episodes.scoring_step(theta)

    def loss(self, theta: Floats) -> Floats:
        return self._by_row(self.episodes.loss(theta))

    def predictive_loss(self, theta: Floats) -> Floats:
        return self._by_row(self.episodes.predictive_loss(theta))

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        """The index is that of the first period."""

        def summed(own: Any) -> Moments:
            sums: Any = {
                n: self._by_row(getattr(own, n)) for n in ("residual", "gradient", "variance")
            }
            effect = np.sqrt(sums["variance"] * len(self.event) / (self.weights @ self.event))
            index = None if own.index is None else self._index(theta[: self.matrix.shape[1]])
            measured = None if own.measured is None else self.outcome[:, 1]
            rest = {
                "slope": sums["variance"],
                "index": index,
                "effect": effect,
                "measured": measured,
            }
            return replace(own, outcome=self.event, **sums | rest)

        return [(equation, summed(own)) for equation, own in self.episodes.equations(theta)]

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        return self.slopes_index(theta, matrix[:, self.marked.is_plain]) + offset

    @property
    def effects_on(self) -> str:
        return f"the log hazard up to time {self._edges[1]:g}"

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """Each row spends an exponential amount of hazard, period by period."""
        entry, time, _ = self.outcome.T
        inner, every = self.episodes, np.arange(len(time))
        centre, offset = self._columns(*self._split).mean(axis=0), self.offset
        left, due = -np.log(ranks), np.full(len(time), np.inf)
        for own, times, hazard in inner.baselines(theta):
            code, period = divmod(int(inner.stratum[own[0]]), len(self._edges))
            rows = every[(self.stratum == code) & np.isinf(due) & (entry < self._edges[period + 1])]
            index = (self._columns(every, 0 * every + period) - centre) @ theta + shift
            risk = np.exp(index if offset is None else index + offset)[rows]
            times[0] = max(times[0], self._edges[period])
            entered = np.interp(entry[rows], times, hazard)
            reached = np.interp(entered + left[rows] / risk, hazard, times, right=np.inf)
            due[rows] = inner.recorded(reached, times)
            left[rows] -= risk * (hazard[-1] - entered)
        lost = censoring_times(entry, time, self.event, ranks * 1e6 % 1)
        return np.column_stack([entry, np.minimum(due, lost), due <= lost])
