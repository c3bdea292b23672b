"""How much of the residual variance the found directions explain, out of sample."""

from itertools import pairwise

import numpy as np

from misspec.diagnosis.findings import Misfit
from misspec.diagnosis.variance import ROWS, ResidualVariance
from misspec.methods.adaptive.scoring import FOLDS
from misspec.methods.adaptive.search import SearchResult
from misspec.numerics.arrays import Floats, Ints, blocks, recode
from misspec.numerics.projection import scale_rows
from misspec.numerics.threads import thread_map

# There are as many candidates as fit in this many cells, within these bounds.
CANDIDATE_CELLS, CANDIDATES = 1_500_000, (15, 40)
CANDIDATES_PER_KEY = 4
GRAM_ROWS = 2048
# A direction needs these squared scores to be a candidate, and to enter after the first.
CANDIDATE_SCORE, ENTRY_SCORE = 9.0, 12.0


def estimate_misfit(result: SearchResult, variance: ResidualVariance) -> Misfit:
    """Each fold is predicted by directions that were chosen, and fitted, on the other folds."""
    unit, residual = result.drawn_residuals.unit[ROWS], variance.residual
    by_fold = _candidates(result, int(np.clip(CANDIDATE_CELLS // len(unit), *CANDIDATES)))
    used = np.unique(np.concatenate(by_fold))
    starts = np.cumsum([0, *(len(scored.scores.z) for scored in result.scored)])
    values = np.empty((len(used), len(unit)), dtype=np.float32)
    for scored, (start, stop) in zip(result.scored, pairwise(starts), strict=True):
        if (is_own := (used >= start) & (used < stop)).any():
            values[is_own] = result.search.values(scored.family, used[is_own] - start, ROWS)
    variance.project(values)
    noise = variance.total / (len(unit) if variance.spread is None else np.sum(variance.spread**2))

    def sums_of(fold: int) -> tuple[Ints, Floats, Floats]:
        held = np.flatnonzero(unit % FOLDS == fold)
        gram, products = np.zeros((len(used), len(used))), np.zeros(len(used))
        for block in blocks(len(held), GRAM_ROWS):
            some = values.take(held[block], axis=1).astype(float)
            gram += some @ some.T
            products += some @ residual[held[block]]
        return held, gram, products

    folds, predicted = thread_map(sums_of, range(FOLDS)), np.zeros(len(residual))
    gram, products = (np.sum([fold[k] for fold in folds], axis=0) for k in (1, 2))
    for candidates, (held, own_gram, own_products) in zip(by_fold, folds, strict=True):
        own = np.searchsorted(used, candidates)
        slopes = _forward_fit(
            (gram - own_gram)[np.ix_(own, own)], (products - own_products)[own], noise
        )
        predicted[held] = slopes[slopes != 0] @ values[np.ix_(own[slopes != 0], held)]

    residual, predicted = (scale_rows(v, variance.spread) for v in (residual, predicted))
    unit = recode(unit)
    gain = np.bincount(unit, residual**2 - (residual - predicted) ** 2)
    total = np.bincount(unit, residual**2)
    share = gain.sum() / total.sum()
    uncertainty = np.sum((gain - share * total) ** 2) / total.sum() ** 2
    # The terms miss the luck in choosing a direction, which is worth about ENTRY_SCORE / n.
    uncertainty += (ENTRY_SCORE / 2 / len(unit)) ** 2
    half = 1.96 * np.sqrt(uncertainty)
    share, low, high = np.clip([share, share - half, max(share, 0) + half], 0, 1).tolist()
    return Misfit(share, low, high)


def _candidates(result: SearchResult, most: int) -> list[Ints]:
    """For each fold, the directions with the most evidence outside it, a few for each key."""
    scored = result.scored
    keys = np.concatenate([s.keys for s in scored])
    prior = np.concatenate(
        [s.family.weight * s.scores.live * s.family.prior / s.family.prior.sum() for s in scored]
    )
    by_fold = np.concatenate([s.scores.by_fold for s in scored])
    squares = (by_fold.sum(axis=1, keepdims=True) - by_fold) ** 2 * FOLDS / (FOLDS - 1)
    with np.errstate(divide="ignore"):
        strength = squares + 2 * np.log(prior)[:, None]
    chosen = []
    for fold in range(FOLDS):
        is_candidate = squares[:, fold] > CANDIDATE_SCORE
        is_candidate[strength[:, fold].argmax()] = True
        order = np.flatnonzero(is_candidate)
        order = order[np.argsort(-strength[order, fold], kind="stable")]
        taken: dict[int, list[int]] = {}
        count = 0
        for direction in order.tolist():
            same_key = taken.setdefault(int(keys[direction]), [])
            if len(same_key) < CANDIDATES_PER_KEY and count < most:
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
