"""The search for a short formula: on each scale, the best change at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misspec.diagnosis.terms.proposals import Proposal
from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.terms.score_test import ScoreTest, TermScorer
from misspec.repairs.candidates import Candidate, Scale
from misspec.repairs.fits import CandidateFit, Fitter

# Noise alone offers some change of one kind this often. The first change on a scale needs less
# evidence, since the model is known to be wrong.
FALSE_STEPS, FALSE_FIRST_STEPS = 0.05, 0.25
# Swapping a variable for its logarithm adds no column, so it is not one test among many.
LOG_PVALUE = 0.15
# A unit of cost must gain this much chi-square out of sample.
PRICE = 1.5
# A change must lower the error by this share, however many rows show it.
LEAST_GAIN = 0.001
# A change that adds columns must do so by this many standard errors. One row alone gives 1.
# A probability cannot be predicted wildly, and is exempt.
STEADY = 1.3
# Any change must still gain without its best few units, of which there is one for so many.
HANDFUL, UNITS_PER_HANDFUL = 2, 25
# A cut must add this much chi-square to a smooth curve in its variable.
CLEAR_STEP, RIVAL_DEGREES = 7.0, 4
# For each unit of cost, it must also gain this share of what the changes before it gained.
LATE_SHARE = 0.03
# A term that rests on one row by more than this predicts wildly beyond it.
HIGH_LEVERAGE, MOST_LEVERAGE, LEVERAGE_COST = 0.25, 0.5, 4.0
# These grow faster than a line, so a row that the model already leans on counts too.
GROWING = ("square", "cubic", "product")
# So many of the most promising changes are fitted in full.
SHORTLIST = 8
MOST_ROUNDS = 10
# Between scales that predict alike, Box and Cox's likelihood counts for this much.
LIKELIHOOD_SHARE = 0.2


class _Merit(NamedTuple):
    """A change's gain in chi-square, and its cost in columns."""

    gain: float
    cost: float


def _tested(
    current: CandidateFit, changes: dict[Proposal, list[Term]]
) -> Iterator[tuple[TermScorer, Proposal, ScoreTest]]:
    """Each change's score test in each equation."""
    for scorer in current.scorers():
        scorer.prepare(term for terms in changes.values() for term in terms)
        yield from ((scorer, change, scorer.test(terms)) for change, terms in changes.items())


class StepwiseSearch:
    def __init__(self, fitter: Fitter, names: list[str]) -> None:
        """Changes may use these variables."""
        self.fitter, self.space, self.names = fitter, fitter.space, names
        self.is_bounded = fitter.problem.model.measure[1]
        self._fits: dict[Candidate, CandidateFit] = {}
        self._next: dict[tuple[Candidate, bool], Candidate | None] = {}
        self.start = self.fit(self.space.start)

    def fit(self, candidate: Candidate) -> CandidateFit:
        if candidate not in self._fits:
            self._fits[candidate] = self.fitter.fit(candidate)
        return self._fits[candidate]

    def best(self, progress: Callable[[str], object]) -> Candidate:
        ends = [self.start]

        def scales() -> Iterator[Scale]:
            yield self.start.candidate.scale
            yield from self.space.scales(min(ends, key=lambda end: end.error).model)

        for scale in scales():
            progress(f"Searching on the {'log' if scale.is_logged else scale.family} scale")
            plain = self.fit(Candidate(scale))
            # One change at a time is short-sighted, so a second path takes the logarithms first.
            openings = dict.fromkeys([plain, self._follow(plain, only_logs=True)[-1]])
            on_the_way = {f.candidate: f for opening in openings for f in self._follow(opening)}
            # A new scale must beat the old one with the same changes.
            twins = [
                self.fit(replace(candidate, scale=self.start.candidate.scale))
                for candidate in on_the_way
            ]
            found = dict.fromkeys([*on_the_way.values(), *twins])
            ends += [end for end in found if self._gains(end, self.start)]
            self._fits = {fitted.candidate: fitted for fitted in ends}
        gains = [self._gain(self.start.error, end.error * self._handicap(end)) for end in ends]
        price = max(2 * PRICE, self.fitter.price_share / 3 * max(gains))
        merits = [
            g - price * self.space.cost(e.candidate) for g, e in zip(gains, ends, strict=True)
        ]
        # The test has rejected the start, so any end that gains is better.
        if len(ends) < 2:
            return self.start.candidate
        return ends[1 + int(np.argmax(merits[1:]))].candidate

    def _handicap(self, end: CandidateFit) -> float:
        if not end.candidate.scale.is_logged:
            return 1.0
        size = np.exp(2 * np.average(end.model.outcome, weights=self.fitter.weights))
        return float(end.own_error * size / end.error) ** LIKELIHOOD_SHARE

    def _follow(self, current: CandidateFit, only_logs: bool = False) -> list[CandidateFit]:
        path = [current]
        for _ in range(MOST_ROUNDS if np.isfinite(current.own_error) else 0):
            if (current.candidate, only_logs) not in self._next:
                step = self._step(current, only_logs)
                self._next[current.candidate, only_logs] = (
                    self._pruned(step).candidate if step else None
                )
            candidate = self._next[current.candidate, only_logs]
            if candidate is None or candidate in (fitted.candidate for fitted in path):
                break
            path.append(current := self.fit(candidate))
        return path

    def _step(self, current: CandidateFit, only_logs: bool) -> CandidateFit | None:
        # A new scale may need a few changes before it predicts as well as the old one.
        is_opening = current is not self.start and not self._gains(current, self.start)
        merits = {}
        for change, risk in self._shortlist(current, only_logs):
            candidate = current.candidate.plus(change)
            trial = self._fits.get(candidate) or self.fitter.fit(candidate)
            added = self.space.cost(candidate) - self.space.cost(current.candidate) + risk
            least = LATE_SHARE * added * max(1 - current.error / self.start.error, 0)
            if is_opening or self._gains(trial, current, least):
                merits[trial] = _Merit(self._improvement(current, trial), max(added, 0.2))
        price = max(
            PRICE, self.fitter.price_share * max((gain for gain, _ in merits.values()), default=0)
        )
        worthy = [trial for trial, (gain, added) in merits.items() if gain > PRICE * max(added, 1)]
        best = max(worthy, key=lambda t: merits[t].gain - price * merits[t].cost, default=None)
        return best and self._fits.setdefault(best.candidate, best)

    def _shortlist(self, current: CandidateFit, only_logs: bool) -> list[tuple[Proposal, float]]:
        """Changes with clear evidence, and the cost that their leverage adds."""
        candidate = current.candidate
        changes = {
            change: self.space.terms_of(candidate, change)
            for change in self.space.changes(candidate, self.names)
            if change.kind == "log" or not only_logs
        }
        dependence = self.fitter.sample.dependence
        rivals = Counter(change.kind for change in changes)
        level = FALSE_STEPS * self.space.caution if candidate.changes else FALSE_FIRST_STEPS
        best: dict[tuple[str, ...], tuple[float, Proposal, float]] = {}
        level /= current.n_scorers
        for scorer, change, test in _tested(current, changes):
            limit = LOG_PVALUE if change.kind == "log" else min(level / rivals[change.kind], 0.02)
            if not test.terms or scorer.robust_pvalue(test, dependence) > limit:
                continue
            if change.kind == "step" and not self._is_clear_step(current, scorer, change):
                continue
            leverage = 0 if "log" in change.kind else test.leverage
            if change.kind in GROWING:
                leverage = max(leverage, float(np.max(test.columns**2)))
            if leverage > MOST_LEVERAGE:
                continue
            risk = LEVERAGE_COST if leverage > HIGH_LEVERAGE else 0
            merit = test.gain * (1 - self.fitter.price_share * (change.cost + risk))
            if merit > best.get(key := (change.kind, *change.names), (-np.inf,))[0]:
                best[key] = merit, change, risk
        ranked = sorted(best.values(), key=lambda entry: -entry[0])
        # A logarithm's score is that of adding it, which says little of swapping it.
        logs = [entry for entry in ranked[SHORTLIST:] if entry[1].kind == "log"]
        return [entry[1:] for entry in ranked[:SHORTLIST] + logs[:3]]

    def _is_clear_step(self, current: CandidateFit, scorer: TermScorer, step: Proposal) -> bool:
        """Otherwise the curve is the likelier truth, and the easier one to defend."""
        x = self.space.form(current.candidate, step.names[0])
        curve = [x.spline(min(RIVAL_DEGREES, max(len(x.levels) // 2, 2)))]
        alone, both = scorer.test(curve), scorer.test([*curve, *step.terms])
        own = scorer.test(step.terms)
        # The sandwich scales the chi-squares as it does the cut's own.
        ratio = min(scorer.robust_gain(own, self.fitter.sample.dependence) / own.gain, 1)
        return both.gain - alone.gain > CLEAR_STEP / max(ratio, 0.25)

    def _pruned(self, current: CandidateFit) -> CandidateFit:
        """Without the earlier changes that the last one has made idle."""
        for change in current.candidate.changes[:-1]:
            without = self.fit(current.candidate.less(change))
            is_idle = self._improvement(without, current) <= PRICE * change.cost
            if is_idle and (
                self._gains(without, self.start) or not self._gains(current, self.start)
            ):
                current = without
        return current

    def _improvement(self, before: CandidateFit, after: CandidateFit) -> float:
        """The gain in chi-square. On a new scale, that scale and the user's count alike."""
        return (
            self._gain(before.own_error, after.own_error) + self._gain(before.error, after.error)
        ) / 2

    def _gain(self, before: float, after: float) -> float:
        with np.errstate(all="ignore"):
            rows = self.fitter.chi_square_factor * len(self.fitter.sample)
            return float(np.nan_to_num(rows * np.log(np.float64(before) / after)))

    def _gains(self, after: CandidateFit, before: CandidateFit, least: float = 0) -> bool:
        if not after.error < (1 - max(least, LEAST_GAIN)) * before.error:
            return False
        added = set(after.candidate.changes) - set(before.candidate.changes)
        is_safe = self.is_bounded or all(change.kind == "log" for change in added)
        if not np.isfinite(before.error):
            return True
        saved = before.losses - after.losses
        if np.sort(saved)[: len(saved) - min(HANDFUL, len(saved) // UNITS_PER_HANDFUL)].sum() <= 0:
            return False
        return is_safe or bool(saved.sum() > STEADY * np.linalg.norm(saved - saved.mean()))

    def stages(self, final: Candidate) -> list[CandidateFit]:
        """The fits from the start to the end, each better than the last. Changes that gain only
        together are one stage."""
        if final == self.start.candidate:
            return [self.start]
        path = [
            self.fit(Candidate(final.scale, final.changes[:k]))
            for k in range(len(final.changes) + 1)
        ]
        stages = [self.start]
        for fitted in path[:-1]:
            if self._gains(fitted, stages[-1]) and self._gains(path[-1], fitted):
                stages.append(fitted)
        return [*stages, path[-1]]
