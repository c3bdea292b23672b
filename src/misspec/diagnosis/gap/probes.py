"""What the adaptive search hands to the gap: its strongest directions, and the covariates."""

from itertools import pairwise

import numpy as np

from misspec.diagnosis.gap.span import MOST_PAIRED
from misspec.methods.adaptive.bayes_factor import SIGNAL, subjects_of
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY, SOFTNESS, by_weight_in_index
from misspec.methods.adaptive.features import Feature, Features
from misspec.methods.adaptive.search import JointSearch, Scored, SearchResult
from misspec.numerics.arrays import Floats, Ints, Rows

# There are as many candidates as fit in this many cells, within these bounds.
CANDIDATE_CELLS, CANDIDATES = 1_500_000, (15, 40)
CANDIDATES_PER_KEY, FEWEST_CANDIDATES = 4, 5
# Beyond the fewest, a direction needs this squared score to be a candidate.
CANDIDATE_SCORE = 9.0
MOST_COLUMNS = 300
LEAST_CRITICAL = 2.0
# So many keys get a grid, if their log Bayes factor is this large and they have so few variables.
MOST_GRIDS, CLEAR_EVIDENCE, MOST_AXES = 3, 15, 3


def strongest_directions(result: SearchResult, rows: Rows, count: int) -> tuple[Floats, int]:
    """Directions × rows, and which of them is the learner's, or -1. There are `count` rows."""
    chosen = np.sort(strongest(result, int(np.clip(CANDIDATE_CELLS // count, *CANDIDATES))))
    starts = np.cumsum([0, *(len(scored.scores.z) for scored in result.scored)])
    values, learned = np.empty((len(chosen), count), dtype=np.float32), -1
    for scored, (start, stop) in zip(result.scored, pairwise(starts), strict=True):
        if (is_own := (chosen >= start) & (chosen < stop)).any():
            values[is_own] = result.search.values(scored.family, chosen[is_own] - start, rows)
            learned = int(is_own.argmax()) if scored.family.name == LEARNER_FAMILY else learned
    return values, learned


def strongest(result: SearchResult, most: int) -> Ints:
    """The directions with the most evidence, a few for each key."""
    scored = result.scored
    keys = np.concatenate([s.keys for s in scored])
    squares = np.concatenate([s.scores.z**2 * s.scores.live for s in scored])
    prior = np.concatenate(
        [s.family.weight * s.family.prior / s.family.prior.sum() for s in scored]
    )
    order = np.argsort(-squares - 2 * np.log(prior), kind="stable")
    order = order[squares[order] > 0]
    is_candidate = (squares[order] > CANDIDATE_SCORE) | (np.arange(len(order)) < FEWEST_CANDIDATES)
    taken: dict[int, int] = {}
    chosen = []
    for direction in order[is_candidate].tolist():
        taken[keys[direction]] = rank = taken.get(keys[direction], 0) + 1
        chosen += [direction] if rank <= CANDIDATES_PER_KEY else []
        if len(chosen) == most:
            break
    return np.array(chosen, dtype=int)


def leading_direction(result: SearchResult, rows: Rows) -> Floats:
    scored, place = _leader(result)
    return result.search.values(scored.family, np.array([place]), rows).astype(np.float32)


def clear_score(result: SearchResult, margin: float) -> tuple[float, float]:
    """The leading direction's score, and the share of it that is clear of the search's critical
    value. The statistic lies this `margin` above its own."""
    scored, place = _leader(result)
    z = abs(float(scored.scores.z[place]))
    # If it carried the whole statistic, its score could fall this far and still reject.
    critical = np.sqrt(max(z**2 - margin * 2 * (1 + SIGNAL) / SIGNAL, LEAST_CRITICAL**2))
    return z, max(1 - float(critical) / z, 0.0) if margin > 0 else 0.0


def _leader(result: SearchResult) -> tuple[Scored, int]:
    place = int(strongest(result, 1)[0])
    for scored in result.scored:
        if place < len(scored.scores.z):
            break
        place -= len(scored.scores.z)
    return scored, place


def margin_of(joint: JointSearch) -> float:
    """The lower bound is the larger of two, so this one has half the level."""
    return joint.statistic - float(np.quantile(joint.draws, 0.975, method="higher"))


def coordinates_of(result: SearchResult, rows: Rows) -> tuple[Floats, Ints, int, Ints]:
    """The span's fields of `Probes`, and the grids."""
    features = result.search.working.features
    chosen, paired = spanned(features)
    distinct = np.array([feature.distinct for feature in chosen])
    return bounded(chosen, features.values, rows), distinct, paired, clear_grids(result, chosen)


def spanned(features: Features) -> tuple[list[Feature], int]:
    """The features of the span, and how many of the first are taken in pairs."""
    order = by_weight_in_index(features) if len(features.plain) > MOST_PAIRED else None
    chosen = features.transformed if order is None else [features.transformed[j] for j in order]
    chosen, paired = chosen[:MOST_COLUMNS], min(len(chosen), MOST_PAIRED)
    if features.transformed_index and len(chosen) > 1:
        chosen = [*chosen, features.transformed_index]
    return chosen, paired


def bounded(chosen: list[Feature], values: Floats, rows: Rows) -> Floats:
    """These features × rows, from -1 to 1."""
    values = np.array([values[feature.row, rows] for feature in chosen])
    low, high = np.tanh(SOFTNESS * np.array([[f.low, f.high] for f in chosen], np.float32).T)
    np.tanh(np.multiply(values, SOFTNESS, out=values), out=values)
    values -= (low + high)[:, None] / 2
    values *= 2 / (high - low)[:, None]
    return values


def clear_grids(result: SearchResult, columns: list[Feature]) -> Ints:
    """The columns of the strongest keys. A variable with several columns has no edges to miss."""
    subjects = [feature.subject for feature in columns]
    grids = []
    for place in np.argsort(-result.by_key, kind="stable")[:MOST_GRIDS]:
        own = subjects_of(int(result.keys[place]))
        is_clear = result.by_key[place] > CLEAR_EVIDENCE and 0 < len(own) <= MOST_AXES
        if is_clear and all(subjects.count(subject) == 1 for subject in own):
            grids.append([*map(subjects.index, own), *[-1] * MOST_AXES][:MOST_AXES])
    return np.array(grids, dtype=int).reshape(-1, MOST_AXES)
