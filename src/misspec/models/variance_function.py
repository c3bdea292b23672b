"""A log-linear trend in positive values, such as squared residuals, by forward selection."""

from collections.abc import Callable
from functools import partial

import numpy as np

from misspec.numerics.arrays import ALL_ROWS, Floats
from misspec.numerics.projection import orthonormalize

# Enough to fit a few slopes; more would only cost time.
ROWS = slice(20_000)
# Terms in the fitted index matter most, and are few, so they need less evidence.
INDEX_T_TO_ENTER, T_TO_ENTER = 2.0, 3.5
STEPS, MOST_TERMS = 6, 4
# Of the trend's logarithm, about its mean.
LARGEST_STEP, LARGEST_LOG = 2, 4

# Given the trend so far on `ROWS`: the values divided by it, and the share of its mean that fitting
# has left to each.
Observe = Callable[[Floats], tuple[Floats, Floats]]


def line_or_size(lines: list[Floats], j: int, rows: slice) -> Floats:
    """The j-th candidate term: each standardised line, and then each one's size."""
    values = lines[j % len(lines)][rows].astype(float).clip(-3, 3)
    return values if j < len(lines) else np.abs(values)


def fitted_trend(observe: Observe, lines: list[Floats], own_part: Floats | float) -> Floats | None:
    """Along a few of the standardised `lines` and their sizes; None if it is flat.

    The first line is the index. Skewed errors would give it a false slope, so that is judged
    without each row's `own_part` of it.
    """
    count, term = len(lines), partial(line_or_size, lines)
    judged = np.array([term(j, ROWS) for j in range(2 * count)]).T
    means = judged.mean(axis=0)
    judged[:, 0] -= own_part
    judged -= judged.mean(axis=0)
    needed = np.where(np.arange(2 * count) % count, T_TO_ENTER, INDEX_T_TO_ENTER)
    slopes = np.zeros(2 * count)
    chosen: list[int] = []

    def trend(rows: slice) -> Floats:
        log = sum((slopes[j] * (term(j, rows) - means[j]) for j in chosen), 0.0 * lines[0][rows])
        return np.exp(log.clip(-LARGEST_LOG, LARGEST_LOG))

    for _ in range(STEPS):
        values, spare = observe(trend(ROWS))
        values = values * spare.sum() / (values.sum() + 1e-300)
        # Under heavy tails, roots show a trend that the values hide.
        roots = np.sqrt(values * spare)
        excesses = np.array([values - spare, roots - spare * roots.sum() / spare.sum()])
        merit = _largest_t(excesses, judged, chosen) / needed
        if merit.max() > 1 and len(chosen) < MOST_TERMS:
            chosen.append(int(merit.argmax()))
        if not chosen:
            return None
        step = np.linalg.lstsq(judged[:, chosen], excesses[0])[0] / spare.mean()
        slopes[chosen] += step / max(np.abs(judged[:, chosen] @ step).max() / LARGEST_STEP, 1)
    return trend(ALL_ROWS)


def _largest_t(targets: Floats, candidates: Floats, chosen: list[int]) -> Floats:
    """For adding each candidate to the chosen ones, over the rows of `targets`."""
    basis = orthonormalize(candidates[:, chosen])[0]
    left = targets - targets @ basis @ basis.T
    left /= left.std(axis=1, keepdims=True) + 1e-6
    norms = np.einsum("ij,ij->j", candidates, candidates) + 1e-6 * len(candidates)
    norms -= np.sum((basis.T @ candidates) ** 2, axis=0)
    return np.abs(left @ candidates).max(axis=0) / np.sqrt(norms)
