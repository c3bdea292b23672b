"""A shift or a drift of all the predictions shows in most other directions too. It goes first,
unless the leading finding accounts for it, and the others stay only for what they add."""

from collections.abc import Callable
from functools import cache

import numpy as np

from misspec.diagnosis.directions import SIMPLE_FAMILIES, Direction, best_directions, values_of
from misspec.diagnosis.gap.measure import Gauge
from misspec.diagnosis.subgroups import LARGEST_SHARE
from misspec.methods.adaptive.bayes_factor import subjects_of
from misspec.methods.adaptive.search import SearchResult
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize

# Beside a shift, a finding's p-value says little. It needs this score, for the search's sake.
ADDED_SCORE = 3.5
# A leader accounts for a shift if it keeps the first score beside it, and the shift not the second.
RIVAL_SCORE, OWN_SCORE = 2.0, 2.5
# So many of time's directions are tried, and a simple one has this head start.
MOST_DRIFTS, SIMPLE_LEAD = 200, 1.0


def overall_first(
    result: SearchResult, order: list[int], is_significant: Callable[[int], bool], gauge: Gauge
) -> tuple[dict[int, Direction], list[int]]:
    """The places that go first, with their directions, and the whole order."""
    working = result.search.working
    residual, keys = working.residual[gauge.rows], result.keys.tolist()

    def values(direction: Direction, from_median: bool = False) -> Floats:
        own = values_of(result.search, [direction], gauge.rows)[0]
        own = own - from_median * np.median(own)
        return own if working.scale is None else own * working.scale[gauge.rows]

    @cache
    def best(place: int) -> Direction:
        return best_directions(result, keys[place])[0]

    def score(direction: Direction, *given: Direction, from_median: bool = False) -> float:
        """The robust t-statistic of one direction, in a regression on the others too."""
        others = np.array([values(other, from_median) for other in given])
        basis, own = orthonormalize(others.T)[0], values(direction)
        left, errors = (v - basis @ (v @ basis) for v in (own, residual))
        if (norm := left @ left) <= (1 - LARGEST_SHARE) * own @ own:
            return 0.0
        terms = left * errors
        shown = gauge.scale.variance_of_sum(terms - left**2 * terms.sum() / norm)
        return float(abs(terms.sum()) / np.sqrt(max(shown, norm * np.mean(errors**2)) + 1e-300))

    first: dict[int, Direction] = {}
    for subjects in ([], [working.features.time]):
        if (
            place := next((p for p, k in enumerate(keys) if subjects_of(k) == subjects), None)
        ) is None:
            continue
        if first:
            own = max(
                best_directions(result, keys[place], MOST_DRIFTS),
                key=lambda d: (
                    score(d, *first.values()) + SIMPLE_LEAD * (d.family.name in SIMPLE_FAMILIES)
                ),
            )
            is_found = score(own, *first.values()) > (
                OWN_SCORE if is_significant(place) else ADDED_SCORE
            )
        else:
            own, is_found = best(place), is_significant(place)
        rivals = [best(p) for p in order if p != place and p not in first][:1]
        # An error in a few rows moves the mean too. Taken from its median, its direction is zero in
        # the other rows, which then say whether there is a shift.
        if is_found and not any(
            score(rival, own, *first.values()) > RIVAL_SCORE
            and score(own, rival, *first.values(), from_median=from_median) < OWN_SCORE
            for rival in rivals
            for from_median in ((False,) if first else (False, True))
        ):
            first[place] = own
    if not first:
        return {}, order
    others = (place for place in order if place not in first)
    return first, [*first, *(p for p in others if score(best(p), *first.values()) > ADDED_SCORE)]
