"""Cox's proportional hazards, with ties, strata and late entry.

The residuals are martingale residuals. The baseline hazard enters the gradient as one level for
each stretch of time in each stratum, which centres a direction in its risk sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import xlogy

from misspec.models.base import Restated
from misspec.models.fit import Equation, Moments
from misspec.models.system import LikelihoodModel, partial_moments
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints
from misspec.numerics.projection import orthonormalize

# A risk set's mean drifts slowly, so a few stretches, each with some events, follow it.
MOST_STRETCHES, EVENTS_PER_STRETCH = 12, 8
# Most who test a Cox model doubt this, so it gets most of the attention.
PROPORTIONALITY = Equation(
    weight=2.5,
    assumption="non-proportional hazards",
    advice="Let its effect change with time, as after({}, time) does, or stratify by it.",
)


@dataclass(frozen=True)
class Stratum:
    """Its event times are numbered from 0. A row is at risk from `first` up to, not at, `stop`."""

    rows: Ints
    first: Ints
    stop: Ints
    died: Ints
    deaths: Ints
    # Each stretch of event times runs from one edge to the next.
    edges: Ints
    # This is each stretch's rank among all the events' times, about zero.
    lateness: Floats


@dataclass(frozen=True)
class CoxModel(LikelihoodModel):
    """The outcome's columns are the time of entry, the time of leaving, and the event."""

    stratum: Ints
    is_efron: bool
    # Episodes of a longer row have its weight, on the rows' own scale.
    given_weights: Floats | None = field(default=None, kw_only=True, repr=False)

    traits = replace(LikelihoodModel.traits, is_censored=True, first_order_range=3.0)

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family="cox"))

    @property
    def absorbed_factors(self) -> list[Ints]:
        return [self.stratum]

    @cached_property
    def names(self) -> list[str]:
        return self.design.without_constant()[1]

    @cached_property
    def weights(self) -> Floats:
        return super().weights if self.given_weights is None else self.given_weights

    @cached_property
    def matrix(self) -> Floats:
        matrix = self.design.without_constant()[0]
        return matrix - matrix.mean(axis=0)

    @property
    def event(self) -> Floats:
        return self.outcome[:, 2]

    def _index(self, theta: Floats) -> Floats:
        return self.matrix @ theta + (0.0 if self.offset is None else self.offset)

    null = "the hazard is a baseline times the exponential of the model's index, at all times"
    measure = "the log hazard", False

    @cached_property
    def _strata(self) -> list[Stratum]:
        entry, time, _ = self.outcome.T
        found, ranked = [], np.sort(time[self.event == 1])
        for code in np.unique(self.stratum[self.event == 1]):
            rows = np.flatnonzero(self.stratum == code)
            died = np.flatnonzero(self.event[rows])
            times, deaths = np.unique(time[rows][died], return_counts=True)
            first, stop = (np.searchsorted(times, t[rows], "right") for t in (entry, time))
            count = int(np.clip(len(died) // EVENTS_PER_STRETCH, 1, MOST_STRETCHES))
            stretch = (np.cumsum(deaths) - deaths) * count // len(died)
            starts = np.flatnonzero(np.diff(stretch, prepend=-1))
            ranks = deaths * (np.searchsorted(ranked, times) / len(ranked) - 0.5)
            lateness = np.add.reduceat(ranks, starts) / np.add.reduceat(deaths, starts)
            found.append(
                Stratum(rows, first, stop, died, deaths, np.append(starts, len(times)), lateness)
            )
        return found

    def _risk_sets(self, stratum: Stratum, risk: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """For each death: its time, its mean weight, Efron's fraction, and the risk set's sum."""
        weights, count = self.weights[stratum.rows], len(stratum.deaths)
        when, mass = stratum.stop[stratum.died] - 1, weights * risk
        changes = np.bincount(stratum.stop, mass, count + 1) - np.bincount(
            stratum.first, mass, count + 1
        )
        at_risk = np.cumsum(changes[::-1])[::-1][1:]
        time = np.repeat(np.arange(count), stratum.deaths)
        place = np.arange(len(time)) - (np.cumsum(stratum.deaths) - stratum.deaths)[time]
        fraction = place / stratum.deaths[time] if self.is_efron else np.zeros(len(time))
        totals = at_risk[time] - fraction * np.bincount(when, mass[stratum.died])[time]
        mean_weight = np.bincount(when, weights[stratum.died]) / stratum.deaths
        return time, mean_weight[time], fraction, totals

    def log_likelihood(self, theta: Floats) -> float:
        index = self._index(theta)
        total = self.weights @ (self.event * index)
        for stratum in self._strata:
            _, weights, _, totals = self._risk_sets(stratum, np.exp(index[stratum.rows]))
            total -= weights @ np.log(totals)
        return float(total)

    def _hazard(self, stratum: Stratum, risk: Floats) -> tuple[Floats, Any, Floats]:
        """The baseline's jumps. Then, for each death: what it counts for, and what its expected
        count is spared. Under Efron's rule, it is at risk for only part of the tied deaths."""
        time, weights, fraction, totals = self._risk_sets(stratum, risk)
        spared = np.bincount(time, fraction * weights / totals)[stratum.stop[stratum.died] - 1]
        return np.bincount(time, weights / totals), 1.0, spared * risk[stratum.died]

    def _counts(self, theta: Floats) -> tuple[Floats, Ints, Floats]:
        """Each row's observed events and their stretch; and rows × stretches, those expected."""
        risk = np.exp(self._index(theta))
        observed, when = np.zeros(len(risk)), np.zeros(len(risk), dtype=int)
        expected = np.zeros((len(risk), sum(len(s.lateness) for s in self._strata)), order="F")
        start = 0
        for stratum in self._strata:
            jumps, counted, spared = self._hazard(stratum, risk[stratum.rows])
            cumulative = np.append(0, np.cumsum(jumps))
            rows = ALL_ROWS if len(stratum.rows) == len(risk) else stratum.rows
            entered, left, own = cumulative[stratum.first], cumulative[stratum.stop], risk[rows]
            for place, ends in enumerate(pairwise(cumulative[stratum.edges]), start):
                expected[rows, place] = (left.clip(*ends) - entered.clip(*ends)) * own
            stretch = np.searchsorted(stratum.edges[1:], stratum.stop[stratum.died] - 1, "right")
            died = stratum.rows[stratum.died]
            observed[died], when[died] = counted, start + stretch
            expected[died, when[died]] = (expected[died, when[died]] - spared).clip(min=0)
            start += len(stratum.lateness)
        return observed, when, expected

    def _centred(self, expected: Floats) -> tuple[Floats, Floats, Floats]:
        """Each stretch's expected events and mean covariates; and T, with TᵀIT the identity."""
        weighted = expected * self.weights[:, None]
        mass = weighted.sum(axis=0).clip(min=1e-300)
        means = weighted.T @ self.matrix / mass[:, None]
        basis, transform = orthonormalize(self.matrix * np.sqrt(weighted.sum(axis=1))[:, None])
        between = (means * np.sqrt(mass)[:, None]) @ transform
        sizes, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - between.T @ between)
        return mass, means, transform @ (vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]))

    @property
    def tied_hazard(self) -> float:
        """At a typical death, the share of the others at risk who die at the same time."""
        total = 0.0
        for stratum in self._strata:
            count = len(stratum.deaths) + 1
            leaving, entering = (
                np.bincount(t, minlength=count) for t in (stratum.stop, stratum.first)
            )
            at_risk = np.cumsum(entering - leaving)[:-1]
            total += float(stratum.deaths @ ((stratum.deaths - 1) / at_risk))
        return total / self.event.sum()

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        observed, _, expected = self._counts(theta)
        if not np.isfinite(expected.sum()):
            return theta, np.nan
        whitening = self._centred(expected)[2]
        total = (self.weights * (observed - expected.sum(axis=1))) @ self.matrix @ whitening
        return whitening @ total, float(total @ total)

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        observed, when, expected = self._counts(theta)
        mass, means, whitening = self._centred(expected)
        lateness = np.concatenate([stratum.lateness for stratum in self._strata])

        def along(shape: Floats, index: Floats | None) -> Moments:
            crossed = expected * shape
            slopes = (crossed.sum(axis=1)[:, None] * self.matrix - crossed @ means) @ whitening
            gradient = np.hstack([slopes, crossed / np.sqrt(mass)])
            score, variance = observed * shape[when] - expected @ shape, crossed @ shape
            # The log hazard's gap is averaged over the events.
            effect = np.sqrt(variance * len(variance) / mass.sum())
            return partial_moments(self.event, score, variance, gradient, index, effect)

        main = replace(along(np.ones(len(mass)), self._index(theta)), measured=self.outcome[:, 1])
        if len(mass) == len(self._strata):
            return [(Equation(), main)]
        return [(Equation(), main), (PROPORTIONALITY, along(lateness, None))]

    def loss(self, theta: Floats) -> Floats:
        """The squared deviance residuals."""
        expected = self._counts(theta)[2].sum(axis=1)
        return 2 * (expected - self.event - xlogy(self.event, expected))

    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        for held in folds:
            weights = self.weights.copy()
            # A weight of exactly zero could empty a risk set.
            weights[held] *= 1e-9
            others = replace(self, sample=replace(self.sample, weights=weights))
            step, length = others.scoring_step(theta)
            yield theta + step if np.isfinite(length) else theta

    def predictive_loss(self, theta: Floats) -> Floats:
        """Each row's part of the likelihood, with the baseline that is best at this θ."""
        index, loss = self._index(theta), np.zeros(len(self.outcome))
        for stratum in self._strata:
            died = stratum.rows[stratum.died]
            jumps = self._hazard(stratum, np.exp(index[stratum.rows]))[0]
            loss[died] = -2 * (index[died] + np.log(jumps[stratum.stop[stratum.died] - 1]))
        return loss + 2 * self._counts(theta)[2].sum(axis=1)

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        return self.slopes_index(theta, matrix) + offset

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """The hazard, over that of a row with the average index."""
        average = self.slopes_index(theta, self.design.raw).mean()
        return np.exp(self.effect_scale(theta, matrix, offset) - average)

    def recorded(self, due: Floats, times: Floats) -> Floats:
        return due

    def baselines(self, theta: Floats) -> Iterator[tuple[Stratum, Floats, Floats]]:
        """Each stratum's event times after one before them all, and the cumulative hazard there."""
        risk = np.exp(self._index(theta))
        for stratum in self._strata:
            hazard = np.append(0, np.cumsum(self._hazard(stratum, risk[stratum.rows])[0]))
            times = np.unique(self.outcome[stratum.rows, 1][stratum.died])
            yield stratum, np.append(times[0] - (np.ptp(times) or 1) / len(times), times), hazard

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """Times follow the fitted baseline hazard, joined by lines so that they do not tie."""
        entry, time, _ = self.outcome.T
        shifted, due = np.exp(self._index(theta)) * np.exp(shift), np.full(len(time), np.inf)
        for stratum, times, hazard in self.baselines(theta):
            rows = stratum.rows
            reach = np.interp(entry[rows], times, hazard) - np.log(ranks[rows]) / shifted[rows]
            due[rows] = self.recorded(np.interp(reach, hazard, times, right=np.inf), times)
        # The ranks are spent, but their last digits are as good as fresh.
        lost = censoring_times(entry, time, self.event, ranks * 1e6 % 1)
        return np.column_stack([entry, np.minimum(due, lost), due <= lost])


def censoring_times(entry: Floats, time: Floats, event: Floats, ranks: Floats) -> Floats:
    """A censored row keeps its time. The others draw a later one from the censoring's own hazard,
    as in the conditional bootstrap."""
    times, lost = np.unique(time[event == 0], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(time), times)
    hazard = np.append(0, np.cumsum(-np.log1p(-(lost / at_risk).clip(max=1 - 1e-12))))
    reach = hazard[np.searchsorted(times, time)] - np.log1p(-ranks)
    drawn = np.append(times, time.max())[np.searchsorted(hazard[1:], reach, "right")]
    return np.where(event == 0, time, drawn)
