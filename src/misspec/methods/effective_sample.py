"""Events per parameter, and the effective sample size. The tests' limits are in these terms."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.errors import counted
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, blocks
from misspec.numerics.projection import (
    BLOCK_ROWS,
    LONG_ROWS,
    MAX_LEVERAGE,
    leverage_in,
    scale_rows,
    transform_of,
)
from misspec.numerics.threads import thread_map

# Events' log weights differ from the others' by this much, and by this many standard errors.
WEIGHT_GAP, WEIGHT_GAP_T = 0.25, 3.5
# Signs cannot mimic errors of this skewness, where their sum keeps this much of it. The first is
# low, since a sample that lacks its tail shows little skewness, and is the one that is rejected.
SKEWED, SKEWED_SUM = 1.2, 0.13
# From this skewness on, a missed tail can explain a shortfall of so many standard errors.
LONG_TAIL, SHORTFALLS = 2.5, (1.0, 10.0)


@dataclass(frozen=True)
class EffectiveSample:
    rows: int
    parameters: int
    # An event is a row whose outcome is not the commoner of its two extremes.
    events: int
    # This is Kish's effective share of the rows, which is 1 without weights.
    evenness: float

    @classmethod
    def of(cls, fit: Fit) -> Self:
        outcome, weights = fit.moments.outcome, fit.sample.weights
        commonest = max(np.sum(outcome == outcome.min()), np.sum(outcome == outcome.max()))
        commonest = np.sum(outcome == 0) if fit.traits.is_censored else commonest
        evenness = 1.0 if weights is None else float(weights.mean() ** 2 / np.mean(weights**2))
        return cls(len(outcome), len(fit.theta), len(outcome) - int(commonest), evenness)

    @property
    def effective_events(self) -> float:
        return self.events * self.evenness

    def __str__(self) -> str:
        noun = "event" if self.events < 0.9 * self.rows else "row"
        count = self.events if noun == "event" else self.rows
        text = f"{counted(self.parameters, 'parameter')} for {counted(count, noun)}"
        worth = f", worth {self.effective_events:.0f} under these weights"
        return text + worth if self.evenness < 0.9 else text


def weights_follow_outcome(fit: Fit) -> bool:
    """Whether a 0/1 outcome sets the weights, beyond what the covariates do."""
    weights, residual = fit.sample.weights, fit.moments.residual
    if weights is None or not fit.moments.is_binary:
        return False
    log = np.log(weights)
    terms = (log - log.mean()) * residual
    least = max(WEIGHT_GAP * (residual @ residual), WEIGHT_GAP_T * np.sqrt(terms @ terms))
    return bool(abs(terms.sum()) > least)


def error_powers(fit: Fit) -> Floats:
    """The sums of the powers 0 to 3 of the Pearson residuals, where their skewness can matter."""
    moments = fit.moments
    if not fit.traits.is_fixed or fit.traits.has_known_law or moments.is_partial:
        return np.zeros(4)
    pearson = scale_rows(moments.residual, moments.pearson_factor(fit.sample.root_weights))
    return np.array([len(pearson), pearson.sum(), pearson @ pearson, pearson**2 @ pearson])


def extreme_skewness(powers: Floats) -> float | None:
    """The errors' skewness, if it leaves their sum skewed too. `powers` add up over batches."""
    rows = powers[0]
    mean, square, cube = powers[1:] / max(rows, 1)
    # Errors that are nearly all one shift leave no digits for their skewness.
    if (variance := square - mean**2) <= 1e-8 * square:
        return None
    skewness = abs(float((cube - 3 * mean * variance - mean**3) / variance**1.5))
    return skewness if skewness > max(SKEWED, SKEWED_SUM * np.sqrt(rows)) else None


def may_lack_its_tail(powers: Floats) -> bool:
    """Whether the errors' sum falls short as it would if the sample had missed a few huge ones."""
    rows, total, square, cube = powers
    skewness = extreme_skewness(powers) or 0.0
    shortfall = -np.sign(cube - 3 * total * square / rows + 2 * total**3 / rows**2) * total
    shortfall /= np.sqrt(square - total**2 / rows)
    return bool(skewness > LONG_TAIL and SHORTFALLS[0] < shortfall < SHORTFALLS[1])


def has_high_leverage(fit: Fit, limit: float) -> bool:
    # An absorbed effect, or a row that is fitted exactly, drops out harmlessly.
    moments, root = fit.pearson.moments, fit.sample.root_weights
    is_long = moments.is_plain and len(fit.sample) >= LONG_ROWS
    if is_long and (transform := transform_of(moments.gradient, root)) is not None:
        parts = blocks(len(fit.sample), 4 * BLOCK_ROWS)
        each = thread_map(
            lambda rows: leverage_in((transform.T @ moments.gradient[rows].T).T), parts
        )
        leverage = np.concatenate(each) * (1 if root is None else root**2)
    else:
        leverage = leverage_in(fit.pearson.projection.basis)
    return bool(np.any((leverage > max(limit, 5 * leverage.mean())) & (leverage < MAX_LEVERAGE)))
