"""How much of the residual variance the found directions explain, out of sample."""

import numpy as np

from misspec.diagnosis.findings import Misfit
from misspec.methods.adaptive.evidence import direction_keys
from misspec.methods.adaptive.scoring import FOLDS
from misspec.methods.adaptive.search import Outcome
from misspec.numerics.arrays import Floats, Ints, recode
from misspec.numerics.projection import scale_rows

MISFIT_ROWS = 200_000
CANDIDATES = 40
CANDIDATES_PER_KEY = 4
# Squared scores: to be a candidate, and to enter after the first direction.
CANDIDATE_SCORE, ENTRY_SCORE = 9.0, 12.0


def estimate_misfit(outcome: Outcome) -> Misfit:
    """Each fold is predicted by directions that were chosen, and fitted, on the other folds."""
    search, rows = outcome.search, slice(-MISFIT_ROWS, None)
    fit, unit = search.working.fit, outcome.drawn_residuals.unit[rows]
    by_fold = _candidates(outcome)
    used = np.unique(np.concatenate(by_fold))
    starts = np.cumsum([0, *(len(scored.scores.z) for scored in outcome.scored)])
    values = np.vstack(
        [
            search.values(scored.family, chosen - start, rows)
            for scored, start in zip(outcome.scored, starts, strict=False)
            if len(chosen := used[(used >= start) & (used < start + len(scored.scores.z))])
        ]
    ).T
    # Counts and costs are fitted where their noise is even, and judged on their own scale.
    variance = fit.moments.variance if fit.traits.is_unbounded else None
    spread = np.ones(len(fit.sample)) if variance is None else np.sqrt(variance)
    factor = scale_rows(1 / spread, fit.sample.root_weights)
    projection = fit.moments.projection(factor, rows)
    values = scale_rows(values, scale_rows(factor, fit.moments.slope)[rows])
    values = projection.of_direction(values)
    residual = projection.of_residual((fit.moments.residual * factor)[rows])
    noise = float(np.average(residual**2, weights=spread[rows] ** 2))

    predicted = np.zeros(len(residual))
    gram, products = values.T @ values, values.T @ residual
    for fold, candidates in enumerate(by_fold):
        held = unit % FOLDS == fold
        own = np.searchsorted(used, candidates)
        held_values = values[held][:, own]
        slopes = _forward_fit(
            gram[np.ix_(own, own)] - held_values.T @ held_values,
            products[own] - held_values.T @ residual[held],
            noise,
        )
        predicted[held] = held_values @ slopes

    residual, predicted = residual * spread[rows], predicted * spread[rows]
    unit = recode(unit)
    gain = np.bincount(unit, residual**2 - (residual - predicted) ** 2)
    total = np.bincount(unit, residual**2)
    share = gain.sum() / total.sum()
    uncertainty = np.sum((gain - share * total) ** 2) / total.sum() ** 2
    # The terms miss the luck in choosing a direction, which is worth about ENTRY_SCORE / n.
    uncertainty += (ENTRY_SCORE / 2 / len(unit)) ** 2
    half = 1.96 * np.sqrt(uncertainty)
    return Misfit(*(float(np.clip(value, 0, 1)) for value in (share, share - half, share + half)))


def _candidates(outcome: Outcome) -> list[Ints]:
    """For each fold, the directions with the most evidence outside it, a few for each key."""
    scored = outcome.scored
    keys = np.concatenate([direction_keys(s.family, outcome.search.shapes) for s in scored])
    prior = np.concatenate(
        [s.family.weight * s.scores.live * s.family.prior / s.family.prior.sum() for s in scored]
    )
    by_fold = np.concatenate([s.scores.by_fold for s in scored])
    squares = (by_fold.sum(axis=1, keepdims=True) - by_fold) ** 2 * FOLDS / (FOLDS - 1)
    with np.errstate(divide="ignore"):
        strength = squares + 2 * np.log(prior)[:, None]
    chosen = []
    for fold in range(FOLDS):
        order = np.argsort(-strength[:, fold], kind="stable")
        order = order[(squares[order, fold] > CANDIDATE_SCORE) | (order == order[0])]
        taken: dict[int, list[int]] = {}
        count = 0
        for direction in order.tolist():
            same_key = taken.setdefault(int(keys[direction]), [])
            if len(same_key) < CANDIDATES_PER_KEY and count < CANDIDATES:
                same_key.append(direction)
                count += 1
        chosen.append(np.array([d for same_key in taken.values() for d in same_key]))
    return chosen


def _forward_fit(gram: Floats, products: Floats, noise: float) -> Floats:
    """Forward selection from the first candidate on, with a James-Stein shrinkage."""
    original, left, swept = np.diag(gram), products.copy(), gram.copy()
    chosen: list[int] = []
    while True:
        fresh = np.diag(swept) > 1e-6 * original
        gains = np.where(fresh, left**2 / np.where(fresh, np.diag(swept), 1), 0)
        best = int(gains.argmax()) if chosen or not fresh[0] else 0
        if gains[best] <= (ENTRY_SCORE * noise if chosen else 0):
            break
        chosen.append(best)
        column = swept[:, best] / swept[best, best]
        left -= column * left[best]
        swept -= np.outer(column, swept[best])
    slopes = np.zeros(len(products))
    if chosen:
        slopes[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], products[chosen])
        slopes *= max(1 - len(chosen) * noise / float(slopes @ products), 0.0)
    return slopes
