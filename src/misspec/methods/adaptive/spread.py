"""A model of the residuals' spread, so that noisy rows can count for less."""

from functools import partial

import numpy as np

from misspec.methods.adaptive.sources import Sources
from misspec.models.variance_function import line_or_size
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import leverage_in, orthonormalize, unfitted

# Enough rows to fit a few slopes; more would only cost time.
SPREAD_ROWS = 20_000
# Each term adds noise to the weights, and three catch the usual fans and bow ties.
SPREAD_TERMS = 3
# Even noise passes this t about once in 2,000 candidates, so it keeps even weights.
SPREAD_T_TO_ENTER = 3.5
# A share of the mean spread. It stops a line that nears zero from giving one row all the weight.
SPREAD_FLOOR = 0.4


def modelled_spread(residual: Floats, sources: Sources) -> Floats | None:
    """Clear heteroskedasticity, by forward selection.

    Each row's value leaves that row out: with skewed errors, a weight that saw its own residual
    would bias the score. A wrong model costs power only.
    """
    rows = slice(0, SPREAD_ROWS)
    size = np.abs(residual[rows])
    size = np.minimum(size, np.quantile(size, 0.99))
    lines = [sources.values[s.row] for s in (*sources.tamed, sources.tamed_index) if s]
    count, term = len(lines), partial(line_or_size, lines)
    candidates = np.array([term(j, rows) for j in range(2 * count)]).T
    squares = np.einsum("ij,ij->j", candidates, candidates)
    chosen: list[int] = []
    while True:
        basis, transform = orthonormalize(
            np.column_stack([np.ones(len(size)), candidates[:, chosen]])
        )
        left = size - basis @ (basis.T @ size)
        norms = squares - np.sum((basis.T @ candidates) ** 2, axis=0)
        gains = np.where(
            norms > 1e-6 * len(size), (left @ candidates) ** 2 / norms.clip(min=1e-300), 0
        )
        if len(chosen) == SPREAD_TERMS or gains.max() <= SPREAD_T_TO_ENTER**2 * left.var():
            break
        chosen.append(int(gains.argmax()))
    if not chosen:
        return None
    intercept, *slopes = transform @ (basis.T @ size)
    spread = intercept + sum(b * term(j, slice(None)) for b, j in zip(slopes, chosen, strict=True))
    leverage = leverage_in(basis)
    spread[rows] -= left * leverage / unfitted(leverage)
    return np.maximum(spread / size.mean(), SPREAD_FLOOR)
