"""Proportional hazards for times that are known only by period (Prentice and Gloeckler).

Efron's and Breslow's estimates are biased where many deaths tie, and a test would find that bias.
This model is exact: a row at risk dies in a period with probability 1 - exp(-risk × jump). It is
a cloglog model of person-periods, with the jumps profiled out and no such table formed.
"""

from dataclasses import dataclass

import numpy as np

from misspec.models.cox import CoxModel
from misspec.numerics.arrays import Floats

MOST_STEPS, TOLERANCE = 60, 1e-9


@dataclass(frozen=True)
class GroupedCoxModel(CoxModel):
    def package_log_likelihood(self, theta: Floats) -> float:
        return super().log_likelihood(theta)

    def log_likelihood(self, theta: Floats) -> float:
        return float(self.weights @ self.loss(theta) / -2)

    def predictive_loss(self, theta: Floats) -> Floats:
        return self.loss(theta)

    def loss(self, theta: Floats) -> Floats:
        sets, loss = self._sets, np.zeros(len(self.outcome))
        jumps = self._hazard(own := np.exp(self._within(theta)[sets.rows]))[0]
        cumulative = np.append(0, np.cumsum(jumps))
        survived = own * (cumulative[sets.stop] - cumulative[sets.first])
        last = own[sets.died] * jumps[sets.stop[sets.died] - 1]
        survived[sets.died] -= last + np.log(np.where(last > 0, -np.expm1(-last), 1))
        loss[sets.rows] = 2 * survived
        return loss

    def _hazard(self, risk: Floats) -> tuple[Floats, Floats, Floats]:
        """Observed less expected is then the score, and expected is the observed information.
        A period in which all die says nothing of θ, and is given no hazard."""
        sets = self._sets
        weights, when = self.weights[sets.rows], sets.stop[sets.died] - 1
        last, count = sets.stop.copy(), len(sets.deaths)
        last[sets.died] -= 1

        def of_survivors(values: Floats | None) -> Floats:
            leaving, entering = (np.bincount(t, values, count + 1) for t in (last, sets.first))
            return np.cumsum((leaving - entering)[::-1])[::-1][1:]

        is_open, surviving = of_survivors(None) > 0, of_survivors(weights * risk)
        weights, risk = weights[sets.died], risk[sets.died]
        jumps = (
            is_open * np.bincount(when, weights) / (surviving + np.bincount(when, weights * risk))
        )
        for _ in range(MOST_STEPS):
            score, information = _of_death(risk * jumps[when])
            slope = np.bincount(when, weights * score) - surviving * jumps
            bend = np.bincount(when, weights * information) + surviving * jumps
            step = np.divide(slope, bend, out=np.zeros(count), where=is_open).clip(-1, 1)
            if not np.abs(step).max() > TOLERANCE:
                break
            jumps = jumps * np.exp(step)
        return jumps, score + information, risk * jumps[when] - information

    def recorded(self, due: Floats, times: Floats) -> Floats:
        return np.append(times, np.inf)[np.searchsorted(times, due).clip(min=1)]


def _of_death(hazard: Floats) -> tuple[Floats, Floats]:
    """The score and the observed information of log(1 - exp(-hazard)), in the log of the hazard."""
    safe = hazard.clip(1e-12, 500)
    score = (hazard > 0) * safe / np.expm1(safe)
    return score, score * (safe / -np.expm1(-safe) - 1)
