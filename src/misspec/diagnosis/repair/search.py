"""The search for a short formula: on each scale, the best change at a time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from misspec.diagnosis.repair.drafts import BINARY_FAMILIES, Change, Draft
from misspec.diagnosis.repair.fits import Fitted, Fitter
from misspec.diagnosis.repair.screening import Screen

# The chance that noise alone offers some change of one kind. The first change on a scale needs
# less evidence, since the model is known to be wrong.
FALSE_STEPS, FALSE_FIRST_STEPS = 0.05, 0.25
# Swapping a variable for its logarithm adds no column, so it is not one test among many.
LOG_PVALUE = 0.15
# What a unit of complexity must gain out of sample: this much chi-square, and this share of the
# best change's gain.
PRICE, PRICE_SHARE = 1.5, 0.06
# A change must lower the error by this share, however many rows show it.
LEAST_GAIN = 0.001
# A change that adds columns must do so by this many standard errors. One row alone gives 1.
# A probability cannot be predicted wildly, and is exempt.
STEADY = 1.3
# And for each unit of complexity, by this share of what the changes before it gained.
LATE_SHARE = 0.03
# A term that rests on one row by more than this predicts wildly beyond it.
HIGH_LEVERAGE, MOST_LEVERAGE, LEVERAGE_COMPLEXITY = 0.25, 0.5, 4.0
# These grow faster than a line, so a row that the model already leans on counts too.
GROWING = ("square", "cubic", "product")
# How many of the most promising changes are fitted in full.
SHORTLIST = 8
MOST_ROUNDS = 10
# Between scales that predict alike, Box and Cox's likelihood counts for this much.
LIKELIHOOD_SHARE = 0.2


class Search:
    def __init__(self, fitter: Fitter, names: list[str]) -> None:
        """Changes may use these variables."""
        self.fitter, self.drafting, self.names = fitter, fitter.drafting, names
        self.is_bounded = fitter.problem.family in BINARY_FAMILIES
        self._fits: dict[Draft, Fitted] = {}
        self._next: dict[tuple[Draft, bool], Draft | None] = {}
        self.start = self.fit(self.drafting.start)

    def fit(self, draft: Draft) -> Fitted:
        if draft not in self._fits:
            self._fits[draft] = self.fitter.fit(draft)
        return self._fits[draft]

    def best(self, progress: Callable[[str], object]) -> Draft:
        ends = [self.start]
        for scale in (self.start.draft.scale, *self.drafting.scales()):
            progress(f"Searching on the {'log' if scale.is_logged else scale.family} scale")
            plain = self.fit(Draft(scale))
            # One change at a time is short-sighted, so a second path takes the logarithms first.
            openings = dict.fromkeys([plain, self._follow(plain, only_logs=True)[-1]])
            on_the_way = {f.draft: f for opening in openings for f in self._follow(opening)}
            # A new scale must beat the old one with the same changes.
            twins = [self.fit(replace(draft, scale=self.start.draft.scale)) for draft in on_the_way]
            found = dict.fromkeys([*on_the_way.values(), *twins])
            ends += [end for end in found if self._gains(end, self.start)]
            self._fits = {fitted.draft: fitted for fitted in ends}
        gains = [self._gain(self.start.error, end.error * self._handicap(end)) for end in ends]
        price = max(2 * PRICE, PRICE_SHARE / 3 * max(gains))
        merits = [
            g - price * self.drafting.complexity(e.draft) for g, e in zip(gains, ends, strict=True)
        ]
        # The test has rejected the start, so any end that gains is better.
        return ends[1 + int(np.argmax(merits[1:]))].draft if len(ends) > 1 else self.start.draft

    def _handicap(self, end: Fitted) -> float:
        if not end.draft.scale.is_logged:
            return 1.0
        size = np.exp(2 * np.average(end.target, weights=end.sample.weights))
        return float(end.own_error * size / end.error) ** LIKELIHOOD_SHARE

    def _follow(self, current: Fitted, only_logs: bool = False) -> list[Fitted]:
        path = [current]
        for _ in range(MOST_ROUNDS if np.isfinite(current.own_error) else 0):
            if (current.draft, only_logs) not in self._next:
                step = self._step(current, only_logs)
                self._next[current.draft, only_logs] = self._pruned(step).draft if step else None
            draft = self._next[current.draft, only_logs]
            if draft is None or draft in (fitted.draft for fitted in path):
                break
            path.append(current := self.fit(draft))
        return path

    def _step(self, current: Fitted, only_logs: bool) -> Fitted | None:
        # A new scale may need a few changes before it predicts as well as the old one.
        is_opening = current is not self.start and not self._gains(current, self.start)
        merits = {}
        for change, risk in self._shortlist(current, only_logs):
            draft = current.draft.plus(change)
            trial = self._fits.get(draft) or self.fitter.fit(draft)
            added = draft.complexity - current.draft.complexity + risk
            least = LATE_SHARE * added * max(1 - current.error / self.start.error, 0)
            if is_opening or self._gains(trial, current, least):
                merits[trial] = self._improvement(current, trial), max(added, 0.2)
        price = max(PRICE, PRICE_SHARE * max((gain for gain, _ in merits.values()), default=0))
        worthy = [trial for trial, (gain, added) in merits.items() if gain > PRICE * max(added, 1)]
        best = max(worthy, key=lambda t: merits[t][0] - price * merits[t][1], default=None)
        return best and self._fits.setdefault(best.draft, best)

    def _shortlist(self, current: Fitted, only_logs: bool) -> list[tuple[Change, float]]:
        """Changes with clear evidence, and the complexity that their leverage adds."""
        draft, screen = current.draft, Screen(current)
        changes = [
            change
            for change in self.drafting.changes(draft, self.names)
            if (change.kind == "log" or not only_logs)
            and change not in draft.changes
            and self.drafting.is_sound(draft.plus(change))
        ]
        rivals = Counter(change.kind for change in changes)
        level = FALSE_STEPS if draft.changes else FALSE_FIRST_STEPS
        best: dict[tuple[str, ...], tuple[float, Change, float]] = {}
        for change in changes:
            promise = screen.promise(self.drafting.pieces(draft, change))
            limit = LOG_PVALUE if change.kind == "log" else min(level / rivals[change.kind], 0.02)
            if promise is None or promise.pvalue > limit:
                continue
            leverage = promise.leverage * ("log" not in change.kind)
            if change.kind in GROWING:
                leverage = max(leverage, float(np.max(promise.columns**2)))
            if leverage > MOST_LEVERAGE:
                continue
            risk = LEVERAGE_COMPLEXITY * (leverage > HIGH_LEVERAGE)
            merit = promise.gain * (1 - PRICE_SHARE * (change.complexity + risk))
            if merit > best.get(key := (change.kind, *change.names), (-np.inf,))[0]:
                best[key] = merit, change, risk
        ranked = sorted(best.values(), key=lambda entry: -entry[0])
        # A logarithm's promise is that of adding it, which says little of swapping it.
        logs = [entry for entry in ranked[SHORTLIST:] if entry[1].kind == "log"]
        return [entry[1:] for entry in ranked[:SHORTLIST] + logs[:3]]

    def _pruned(self, current: Fitted) -> Fitted:
        """Without the earlier changes that the last one has made idle."""
        for change in current.draft.changes[:-1]:
            without = self.fit(current.draft.less(change))
            is_idle = self._improvement(without, current) <= PRICE * change.complexity
            if is_idle and (
                self._gains(without, self.start) or not self._gains(current, self.start)
            ):
                current = without
        return current

    def _improvement(self, before: Fitted, after: Fitted) -> float:
        """In chi-square. On a new scale, that scale and the user's count alike."""
        return (
            self._gain(before.own_error, after.own_error) + self._gain(before.error, after.error)
        ) / 2

    def _gain(self, before: float, after: float) -> float:
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(len(self.fitter.sample) * np.log(np.float64(before) / after))
            )

    def _gains(self, after: Fitted, before: Fitted, least: float = 0) -> bool:
        if not after.error < (1 - max(least, LEAST_GAIN)) * before.error:
            return False
        added = set(after.draft.changes) - set(before.draft.changes)
        is_safe = self.is_bounded or all(change.kind == "log" for change in added)
        if is_safe or not np.isfinite(before.error):
            return True
        saved = before.losses - after.losses
        return bool(saved.sum() > STEADY * np.linalg.norm(saved - saved.mean()))

    def stages(self, final: Draft) -> list[Fitted]:
        """From the start to the end, each better than the last. Changes that gain only together
        are one stage."""
        if final == self.start.draft:
            return [self.start]
        path = [
            self.fit(Draft(final.scale, final.changes[:k])) for k in range(len(final.changes) + 1)
        ]
        stages = [self.start]
        for fitted in path[:-1]:
            if self._gains(fitted, stages[-1]) and self._gains(path[-1], fitted):
                stages.append(fitted)
        return [*stages, path[-1]]
