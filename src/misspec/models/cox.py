"""Cox's proportional hazards, with ties, strata and late entry.

The residuals are martingale residuals. The baseline hazard enters the gradient as one level for
each stretch of time in each stratum, which centres a direction in its risk sets.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from misspec.errors import InputError
from misspec.models.base import Equation, Moments
from misspec.models.regression import Regression
from misspec.models.system import LikelihoodModel, partial_moments
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats, Ints, recode
from misspec.numerics.projection import orthonormalize

# A risk set's mean drifts slowly, so a few stretches, each with some events, follow it.
MOST_STRETCHES, EVENTS_PER_STRETCH = 12, 8
MOST_STRATA, MIN_EVENTS = 100, 10
# Most who test a Cox model doubt this, so it gets most of the attention.
PROPORTIONALITY = Equation(
    weight=2.5,
    assumption="non-proportional hazards",
    advice="Stratify by it, or let its effect change with time.",
)


def build(regression: Regression, options: ModelOptions, is_efron: bool = True) -> "CoxModel":
    """The outcome columns are the duration and the event, with any time of entry before them."""
    if regression.outcomes.shape[1] not in (2, 3):
        raise InputError(
            "Family 'cox' needs a duration and a 0/1 event, as in 'Surv(time, event) ~ x' or "
            "'Surv(entry, time, event) ~ x'."
        )
    *entries, time, event = regression.outcomes.T
    notes: tuple[str, ...] = ()
    if set(np.unique(event)) == {1, 2}:
        event, notes = event - 1, ("As in R, an event of 2 means that it happened, and 1 not.",)
    if not np.isin(event, (0, 1)).all() or event.sum() < MIN_EVENTS:
        raise InputError(f"The event must be 0 or 1, and 1 in at least {MIN_EVENTS} rows.")
    entry = entries[0] if entries else np.full(len(time), -np.inf)
    if (entry >= time).any():
        raise InputError("Each row's time must be later than its entry.")
    stratum = np.zeros(len(time), dtype=int)
    for codes in () if regression.effects is None else regression.effects.T:
        stratum = recode(stratum * (codes.max() + 1) + codes)
    if stratum.max() >= MOST_STRATA:
        raise InputError(f"There are {stratum.max() + 1:,} strata; the limit is {MOST_STRATA}.")
    matrix, names = regression.design.without_constant()
    about = replace(regression.about("Cox"), notes=notes)
    offset = np.zeros(len(time)) if regression.offset is None else regression.offset
    return CoxModel(
        regression.sample,
        about,
        matrix - matrix.mean(axis=0),
        names,
        offset,
        entry,
        time,
        event,
        stratum,
        is_efron,
    )


@dataclass(frozen=True)
class _Stratum:
    """Its event times are numbered from 0. A row is at risk from `first` up to, not at, `stop`."""

    rows: Ints
    first: Ints
    stop: Ints
    died: Ints
    deaths: Ints
    # Where each stretch of event times starts, and the last one's end.
    edges: Ints
    # Each stretch's rank among all the events' times, about zero.
    lateness: Floats


@dataclass
class CoxModel(LikelihoodModel):
    matrix: Floats = field(repr=False)
    parameters: list[str]
    offset: Floats
    entry: Floats
    time: Floats
    event: Floats
    stratum: Ints
    is_efron: bool

    @property
    def names(self) -> list[str]:
        return self.parameters

    @property
    def null(self) -> str:
        return "the hazard is a baseline times the exponential of the model's index, at all times"

    @cached_property
    def _strata(self) -> list[_Stratum]:
        found, ranked = [], np.sort(self.time[self.event == 1])
        for code in np.unique(self.stratum[self.event == 1]):
            rows = np.flatnonzero(self.stratum == code)
            died = np.flatnonzero(self.event[rows])
            times, deaths = np.unique(self.time[rows][died], return_counts=True)
            first, stop = (
                np.searchsorted(times, t[rows], "right") for t in (self.entry, self.time)
            )
            count = int(np.clip(len(died) // EVENTS_PER_STRETCH, 1, MOST_STRETCHES))
            stretch = (np.cumsum(deaths) - deaths) * count // len(died)
            starts = np.flatnonzero(np.diff(stretch, prepend=-1))
            ranks = deaths * (np.searchsorted(ranked, times) / len(ranked) - 0.5)
            lateness = np.add.reduceat(ranks, starts) / np.add.reduceat(deaths, starts)
            found.append(
                _Stratum(rows, first, stop, died, deaths, np.append(starts, len(times)), lateness)
            )
        return found

    def _risk_sets(self, stratum: _Stratum, risk: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """For each death: its time, its mean weight, Efron's fraction, and the risk set's sum."""
        weights, count = self.weights[stratum.rows], len(stratum.deaths)
        when, mass = stratum.stop[stratum.died] - 1, weights * risk
        changes = np.bincount(stratum.stop, mass, count + 1) - np.bincount(
            stratum.first, mass, count + 1
        )
        at_risk = np.cumsum(changes[::-1])[::-1][1:]
        time = np.repeat(np.arange(count), stratum.deaths)
        place = np.arange(len(time)) - (np.cumsum(stratum.deaths) - stratum.deaths)[time]
        fraction = self.is_efron * place / stratum.deaths[time]
        totals = at_risk[time] - fraction * np.bincount(when, mass[stratum.died])[time]
        return (
            time,
            (np.bincount(when, weights[stratum.died]) / stratum.deaths)[time],
            fraction,
            totals,
        )

    def log_likelihood(self, theta: Floats) -> float:
        index = self.matrix @ theta + self.offset
        total = self.weights @ (self.event * index)
        for stratum in self._strata:
            _, weights, _, totals = self._risk_sets(stratum, np.exp(index[stratum.rows]))
            total -= weights @ np.log(totals)
        return float(total)

    def _counts(self, theta: Floats) -> tuple[Floats, Floats]:
        """Rows × stretches: the events observed, and those expected."""
        risk = np.exp(self.matrix @ theta + self.offset)
        observed, expected = np.zeros((2, len(risk), sum(len(s.lateness) for s in self._strata)))
        start = 0
        for stratum in self._strata:
            time, weights, fraction, totals = self._risk_sets(stratum, risk[stratum.rows])
            cumulative = np.append(0, np.cumsum(np.bincount(time, weights / totals)))
            low, high = stratum.edges[:-1], stratum.edges[1:]
            hazard = (
                cumulative[stratum.stop[:, None].clip(low, high)]
                - cumulative[stratum.first[:, None].clip(low, high)]
            )
            when = stratum.stop[stratum.died] - 1
            stretch = np.searchsorted(high, when, "right")
            # Under Efron's rule, a row that dies is at risk for only part of the tied deaths.
            hazard[stratum.died, stretch] -= np.bincount(time, fraction * weights / totals)[when]
            expected[stratum.rows, start : start + len(low)] = hazard * risk[stratum.rows, None]
            observed[stratum.rows[stratum.died], start + stretch] = 1
            start += len(low)
        return observed, expected

    def _centred(self, expected: Floats) -> tuple[Floats, Floats, Floats]:
        """Each stretch's expected events and mean covariates; and T, with TᵀIT the identity."""
        weighted = expected * self.weights[:, None]
        mass = weighted.sum(axis=0)
        means = weighted.T @ self.matrix / mass[:, None]
        basis, transform = orthonormalize(self.matrix * np.sqrt(weighted.sum(axis=1))[:, None])
        between = (means * np.sqrt(mass)[:, None]) @ transform
        sizes, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - between.T @ between)
        return mass, means, transform @ (vectors[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9]))

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        observed, expected = self._counts(theta)
        if not np.isfinite(expected.sum()):
            return theta, np.nan
        whitening = self._centred(expected)[2]
        total = (self.weights * (observed - expected).sum(axis=1)) @ self.matrix @ whitening
        return whitening @ total, float(total @ total)

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        observed, expected = self._counts(theta)
        mass, means, whitening = self._centred(expected)
        lateness = np.concatenate([stratum.lateness for stratum in self._strata])

        def along(shape: Floats, index: Floats | None) -> Moments:
            crossed = expected * shape
            slopes = (crossed.sum(axis=1)[:, None] * self.matrix - crossed @ means) @ whitening
            gradient = np.hstack([slopes, crossed / np.sqrt(mass)])
            return partial_moments(
                self.event, (observed - expected) @ shape, crossed @ shape, gradient, index
            )

        main = along(np.ones(len(mass)), self.matrix @ theta + self.offset)
        found = [(Equation(), main)]
        return found + [(PROPORTIONALITY, along(lateness, None))] * (len(mass) > len(self._strata))
