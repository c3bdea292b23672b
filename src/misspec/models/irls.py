"""Fisher scoring for a generalised linear model, with steps that never raise the deviance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from misspec.numerics.arrays import Floats
from misspec.numerics.projection import weighted_gram

MAX_STEPS = 200
MAX_HALVINGS = 30
# This bounds the squared length of a step, in standard errors.
TOLERANCE = 1e-16
# This will do when rounding, or separation, stops the deviance from falling further.
LOOSE_TOLERANCE = 1e-4
# A smoother gives the fitted values of a target's weighted least-squares fit.
Smoother = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Solution:
    # It includes the offset.
    index: Floats
    converged: bool


def on_columns(basis: Floats) -> Smoother:
    def smooth(target: Floats, weights: Floats) -> Floats:
        gram = weighted_gram(basis, np.sqrt(weights))
        return basis @ np.linalg.lstsq(gram, (weights * target) @ basis, rcond=1e-15)[0]

    return smooth


def solve(
    family: Any,
    outcome: Floats,
    smooth: Smoother,
    weights: Any,
    offset: Any,
    index: Floats | None = None,
) -> Solution:
    """`family` is one of statsmodels'. `weights` and `offset` may be scalars. `index` is a
    start that the model can reach."""
    link = family.link

    def deviance(index: Floats) -> float:
        return float(family.deviance(outcome, link.inverse(index), var_weights=weights))

    def working(index: Floats) -> tuple[Floats, Floats]:
        mean, slope = link.inverse(index), link.inverse_deriv(index)
        slope = np.where(np.abs(slope) < 1e-150, 1e-150, slope)
        return (outcome - mean) / slope, weights * slope**2 / family.variance(mean).clip(min=1e-300)

    with np.errstate(all="ignore"):
        if index is None or not np.isfinite(deviance(index)):
            start = link(family.starting_mu(outcome))
            residual, mass = working(start)
            index = offset + smooth(start - offset + residual, mass)
        loss, gain, unit = deviance(index), np.inf, 1.0
        for _ in range(MAX_STEPS):
            residual, mass = working(index)
            if not np.isfinite(mass @ residual**2):
                return Solution(index, False)
            step = smooth(residual, mass)
            # The unit is a row's deviance, which a perfect fit must not take to zero.
            gain, unit = mass @ step**2, max(loss / len(index), 1e-6)
            if gain <= TOLERANCE * unit:
                break
            for share in 0.5 ** np.arange(MAX_HALVINGS):
                trial = deviance(index + share * step)
                # Armijo's backtracking line search. Under a wrong mean, scoring could cycle.
                if trial <= loss - 0.1 * share * gain + 1e-12 * abs(loss):
                    break
            else:
                break
            index, loss = index + share * step, trial
    return Solution(index, bool(gain <= LOOSE_TOLERANCE * unit))
