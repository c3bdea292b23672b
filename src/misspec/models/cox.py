"""Cox's proportional hazards, with ties, strata and late entry.

The residuals are martingale residuals. The baseline hazard enters the gradient as one level for
each stretch of time in each stratum, which centres a direction in its risk sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from misspec.dependence.clusters import FEW_CLUSTERS
from misspec.models.base import Restated
from misspec.models.fit import Equation, Moments
from misspec.models.system import LikelihoodModel, partial_moments
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats, Ints, run_starts
from misspec.numerics.projection import orthonormalize, scale_rows

# A risk set's mean drifts slowly, so a few stretches, each with some events, follow it.
MOST_STRETCHES, EVENTS_PER_STRETCH = 12, 8
# Most who test a Cox model doubt this, so it gets most of the attention.
PROPORTIONALITY = Equation(
    weight=2.5,
    assumption="non-proportional hazards",
    advice="Let its effect change with time, as after({}, time) does, or stratify by it.",
)


@dataclass(frozen=True)
class RiskSets:
    """The strata's event times, laid end to end and numbered from 0. Each of the `rows` is at risk
    from `first` up to, not at, `stop`. So one running sum serves all strata."""

    rows: Ints
    first: Ints
    stop: Ints
    died: Ints
    # Each event time has so many deaths, this value, and this stratum.
    deaths: Ints
    times: Floats
    owner: Ints
    # Each stretch of event times runs from one edge to the next.
    edges: Ints
    # This is each stretch's rank among all the events' times, about zero.
    lateness: Floats

    @classmethod
    def of(cls, outcome: Floats, stratum: Ints) -> Self:
        rows = np.flatnonzero(np.bincount(stratum, outcome[:, 2])[stratum])
        (entry, time, event), stratum = outcome[rows].T, stratum[rows]
        died = np.flatnonzero(event)
        ranked = np.sort(time[died])
        entered, left = (
            stratum * (len(died) + 1) + np.searchsorted(ranked, t, "right") for t in (entry, time)
        )
        keys, places, deaths = np.unique(left[died], return_index=True, return_counts=True)
        times, owner = time[died][places], stratum[died][places]
        totals, before = np.bincount(stratum[died]), np.cumsum(deaths) - deaths
        before -= (np.cumsum(totals) - totals)[owner]
        stretch = (
            before
            * np.clip(totals // EVENTS_PER_STRETCH, 1, MOST_STRETCHES)[owner]
            // totals[owner]
        )
        starts = run_starts(owner * MOST_STRETCHES + stretch)
        ranks = deaths * (np.searchsorted(ranked, times) / len(ranked) - 0.5)
        lateness = np.add.reduceat(ranks, starts) / np.add.reduceat(deaths, starts)
        first, stop = (np.searchsorted(keys, own, "right") for own in (entered, left))
        return cls(
            rows, first, stop, died, deaths, times, owner, np.append(starts, len(keys)), lateness
        )

    @cached_property
    def strata(self) -> int:
        return len(np.unique(self.owner))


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

    def _levels(self, index: Floats) -> Floats:
        """Each stratum's mean."""
        return np.bincount(self.stratum, index) / np.bincount(self.stratum).clip(min=1)

    def _within(self, theta: Floats) -> Floats:
        """The index, centred in each stratum so that a running sum over strata loses no digits."""
        index = self._index(theta)
        return index - self._levels(index)[self.stratum]

    null = "the hazard is a baseline times the exponential of the model's index, at all times"
    measure = "the log hazard", False

    @cached_property
    def _sets(self) -> RiskSets:
        return RiskSets.of(self.outcome, self.stratum)

    def _risk_sets(self, risk: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """For each death: its time, its mean weight, Efron's fraction, and the risk set's sum."""
        sets = self._sets
        weights, count = self.weights[sets.rows], len(sets.deaths)
        when, mass = sets.stop[sets.died] - 1, weights * risk
        changes = np.bincount(sets.stop, mass, count + 1) - np.bincount(sets.first, mass, count + 1)
        at_risk = np.cumsum(changes[::-1])[::-1][1:]
        time = np.repeat(np.arange(count), sets.deaths)
        place = np.arange(len(time)) - (np.cumsum(sets.deaths) - sets.deaths)[time]
        fraction = place / sets.deaths[time] if self.is_efron else np.zeros(len(time))
        totals = at_risk[time] - fraction * np.bincount(when, mass[sets.died])[time]
        mean_weight = np.bincount(when, weights[sets.died]) / sets.deaths
        return time, mean_weight[time], fraction, totals

    def log_likelihood(self, theta: Floats) -> float:
        index = self._within(theta)
        _, weights, _, totals = self._risk_sets(np.exp(index[self._sets.rows]))
        return float(self.weights @ (self.event * index) - weights @ np.log(totals))

    def _hazard(self, risk: Floats) -> tuple[Floats, Any, Floats]:
        """The baseline's jumps. Then, for each death: what it counts for, and what its expected
        count is spared. Under Efron's rule, it is at risk for only part of the tied deaths."""
        sets, (time, weights, fraction, totals) = self._sets, self._risk_sets(risk)
        spared = np.bincount(time, fraction * weights / totals)[sets.stop[sets.died] - 1]
        return np.bincount(time, weights / totals), 1.0, spared * risk[sets.died]

    def _counts(self, theta: Floats) -> tuple[Floats, Ints, Any]:
        """Each row's observed events and their stretch; and rows × stretches, those expected.
        With several strata that matrix is sparse."""
        sets, risk = self._sets, np.exp(self._within(theta))
        observed, when = np.zeros(len(risk)), np.zeros(len(risk), dtype=int)
        jumps, counted, spared = self._hazard(own := risk[sets.rows])
        cumulative, owners = np.append(0, np.cumsum(jumps)), sets.owner[sets.edges[:-1]]
        entered, left, ends = cumulative[sets.first], cumulative[sets.stop], cumulative[sets.edges]
        lowest, beyond = (
            np.searchsorted(owners, self.stratum[sets.rows], side) for side in ("left", "right")
        )
        expected = np.empty((len(own), np.bincount(owners).max()), order="F")
        for j, column in enumerate(expected.T):
            places = (
                (j, j + 1) if sets.strata == 1 else np.minimum([lowest + j, lowest + j + 1], beyond)
            )
            low, high = ends[places[0]], ends[places[1]]
            column[:] = (left.clip(low, high) - entered.clip(low, high)) * own
        stretch = np.searchsorted(sets.edges[1:], sets.stop[sets.died] - 1, "right")
        observed[sets.rows[sets.died]], when[sets.rows[sets.died]] = counted, stretch
        cells = sets.died, stretch - lowest[sets.died]
        expected[cells] = (expected[cells] - spared).clip(min=0)
        if sets.strata == 1 and len(own) == len(risk):
            return observed, when, expected
        row, place = np.nonzero(expected)
        cells = sets.rows[row], lowest[row] + place
        return (
            observed,
            when,
            sparse.csr_array((expected[row, place], cells), (len(risk), len(owners))),
        )

    def _centred(self, expected: Any) -> tuple[Floats, Floats, Floats]:
        """Each stretch's expected events and mean covariates; and T, with TᵀIT the identity."""
        weighted = expected * self.weights[:, None]
        mass = weighted.sum(axis=0).clip(min=1e-300)
        means = weighted.T @ self.matrix / mass[:, None]
        basis, transform = orthonormalize(self.matrix * np.sqrt(weighted.sum(axis=1))[:, None])
        between = (means * np.sqrt(mass)[:, None]) @ transform
        sizes, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - between.T @ between)
        return mass, means, transform @ (vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]))

    def _in_risk_sets(self, theta: Floats) -> tuple[Floats, Floats]:
        """How the expected events move with θ, each covariate centred in every risk set; and T.
        Stretches are too coarse for that where strata are small."""
        sets, risk = self._sets, np.exp(self._within(theta))[self._sets.rows]
        jumps, count, slopes = self._hazard(risk)[0], len(sets.deaths) + 1, 0 * self.matrix

        def at_risk(values: Floats) -> Floats:
            mass = values * risk * self.weights[sets.rows]
            changes = np.bincount(sets.stop, mass, count) - np.bincount(sets.first, mass, count)
            return np.cumsum(changes[::-1])[::-1][1:]

        def while_at_risk(steps: Floats) -> Floats:
            return (total := np.append(0, np.cumsum(steps)))[sets.stop] - total[sets.first]

        whole, hazard = at_risk(np.ones(len(risk))), while_at_risk(jumps)
        within = np.array([x - self._levels(x)[self.stratum] for x in self.matrix.T]).T
        for j, x in enumerate(within[sets.rows].T):
            slopes[sets.rows, j] = risk * (x * hazard - while_at_risk(jumps * at_risk(x) / whole))
        basis, transform = orthonormalize(self.matrix)
        sizes, vectors = np.linalg.eigh(scale_rows(basis, self.weights).T @ slopes @ transform)
        is_kept = sizes > 1e-9 * self.event.mean()
        return slopes, transform @ (vectors[:, is_kept] / np.sqrt(sizes[is_kept]))

    @property
    def _has_many_strata(self) -> bool:
        return self._sets.strata >= FEW_CLUSTERS

    @property
    def tied_hazard(self) -> float:
        """At a typical death, the share of the others at risk who die at the same time."""
        sets = self._sets
        leaving, entering = (
            np.bincount(t, minlength=len(sets.deaths) + 1) for t in (sets.stop, sets.first)
        )
        at_risk = np.cumsum(entering - leaving)[:-1]
        return float(sets.deaths @ ((sets.deaths - 1) / at_risk) / self.event.sum())

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        observed, _, expected = self._counts(theta)
        if not np.isfinite(expected.sum()):
            return theta, np.nan
        whitening = (
            self._in_risk_sets(theta) if self._has_many_strata else self._centred(expected)
        )[-1]
        total = (self.weights * (observed - expected.sum(axis=1))) @ self.matrix @ whitening
        return whitening @ total, float(total @ total)

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        observed, when, expected = self._counts(theta)
        mass, means, whitening = self._centred(expected)
        lateness, has_many = self._sets.lateness, self._has_many_strata

        def along(shape: Floats, index: Floats | None) -> Moments:
            crossed = expected * shape
            gradient = (crossed.sum(axis=1)[:, None] * self.matrix - crossed @ means) @ whitening
            if not has_many:
                baseline = crossed * mass**-0.5
                gradient = np.hstack(
                    [gradient, baseline.toarray() if sparse.issparse(baseline) else baseline]
                )
            score, variance = observed * shape[when] - expected @ shape, crossed @ shape
            # The log hazard's gap is averaged over the events.
            effect = np.sqrt(variance * len(variance) / mass.sum())
            return partial_moments(self.event, score, variance, gradient, index, effect)

        main = replace(along(np.ones(len(mass)), self._index(theta)), measured=self.outcome[:, 1])
        if has_many:
            # The strata are absorbed, with no column for each. A stratum's sum of the residuals
            # along a direction is its exact score, so only the error in θ needs the risk sets.
            slopes, exact = self._in_risk_sets(theta)
            columns = scale_rows(self.matrix @ exact, main.variance)
            main = replace(
                main,
                is_partial=False,
                gradient=slopes @ exact,
                instruments=columns,
                effects=self.stratum[:, None],
            )
        if len(mass) == self._sets.strata:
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
        index, loss, sets = self._within(theta), np.zeros(len(self.outcome)), self._sets
        died, jumps = sets.rows[sets.died], self._hazard(np.exp(index[sets.rows]))[0]
        loss[died] = -2 * (index[died] + np.log(jumps[sets.stop[sets.died] - 1]))
        return loss + 2 * self._counts(theta)[2].sum(axis=1)

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        return self.slopes_index(theta, matrix) + offset

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """The hazard, over that of a row with the average index."""
        average = self.slopes_index(theta, self.design.raw).mean()
        return np.exp(self.effect_scale(theta, matrix, offset) - average)

    def recorded(self, due: Floats, times: Floats) -> Floats:
        return due

    def baselines(self, theta: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Each stratum's rows; its event times, after one before them all; and the cumulative
        hazard there."""
        sets, levels = self._sets, self._levels(self._index(theta))
        jumps = self._hazard(np.exp(self._within(theta)[sets.rows]))[0] / np.exp(levels[sets.owner])
        rows = sets.rows[np.argsort(self.stratum[sets.rows], kind="stable")]
        by_stratum = np.split(rows, np.flatnonzero(np.diff(self.stratum[rows])) + 1)
        cuts = np.flatnonzero(np.diff(sets.owner)) + 1
        for own, times, steps in zip(
            by_stratum, *(np.split(v, cuts) for v in (sets.times, jumps)), strict=True
        ):
            start = times[0] - (np.ptp(times) or 1) / len(times)
            yield own, np.append(start, times), np.append(0, np.cumsum(steps))

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """Times follow the fitted baseline hazard, joined by lines so that they do not tie."""
        entry, time, _ = self.outcome.T
        shifted, due = np.exp(self._index(theta)) * np.exp(shift), np.full(len(time), np.inf)
        for rows, times, hazard in self.baselines(theta):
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
