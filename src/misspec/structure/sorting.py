"""What a table's rows were sorted by. Sorting alone makes neighbouring residuals alike."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from misspec.numerics.arrays import Flags, Floats, Ints

# So many steps go one way in a sorted column, and in one that is sorted within hidden groups.
SORTED, SORTED_IN_RUNS = 0.995, 0.8
# A key with no more values than this gets a mean for each, and may be followed by another key.
FEW_VALUES = 12
MOST_KNOTS, ROWS_PER_KNOT = 40, 12
MOST_CELLS = 200
# Rows come in runs of a factor's levels if more than this share repeat the level before.
SHARED = 0.6
# A covariate moves slowly down the table if its ranks correlate so well with the row before.
SLOW = 0.3
# With more knots than this, a function of time would follow truly dependent errors too.
SLOW_KNOTS, MOST_SLOW = 6, 8


@dataclass(frozen=True)
class Sorting:
    # Given these flexible functions of the keys, a sorted table's rows are independent.
    basis: Floats
    is_by_outcome: bool
    is_by_covariate: bool


def sorting_of(covariates: list[Floats], outcomes: list[Floats]) -> Sorting:
    """`outcomes` holds one column, or an indicator and the time or value that it came from."""
    rows, candidates = len(outcomes[0]), [*covariates, *outcomes]
    columns, is_by_outcome, is_by_covariate = [np.ones(rows)], False, False
    # A row is tied with the next if they agree on every key so far.
    tied = np.ones(rows - 1, dtype=bool)
    # A series that only grows is in order of time, and a covariate that grows with it is no key.
    is_trend = _one_way(outcomes[-1], tied) >= SORTED and len(np.unique(outcomes[-1])) > rows / 2
    # A later key goes one way nearly as often as the first, so the best is taken.
    while _one_way(key := max(candidates, key=lambda v: _one_way(v, tied)), tied) >= SORTED:
        is_by_outcome |= any(key is outcome for outcome in outcomes)
        is_by_covariate |= not is_trend and any(key is covariate for covariate in covariates)
        tied &= key[1:] == key[:-1]
        cell = np.append(0, np.cumsum(~tied))
        if len(np.unique(key)) > FEW_VALUES or cell[-1] >= min(MOST_CELLS, rows / 4):
            columns += _flexible(key)
        else:
            columns += [cell == j for j in range(cell[-1])]
    for outcome in outcomes if len(columns) == 1 else ():
        # An outcome that only trends within a panel's units is outdone by its time.
        share = _one_way(outcome, tied)
        if share >= SORTED_IN_RUNS and all(_one_way(v, tied) < share for v in covariates):
            columns, is_by_outcome = [*columns, *_flexible(outcome)], True
    # The order of such times or values says much of their indicator too.
    columns += outcomes[:-1] if is_by_outcome else []
    return Sorting(np.column_stack(columns).astype(float), is_by_outcome, is_by_covariate)


def looks_sorted_within_cells(covariates: list[Floats], outcomes: list[Floats]) -> bool:
    """Whether an outcome mostly goes one way within the factors' cells, which come in any order."""
    steps = (values[1:] == values[:-1] for values in covariates)
    factors = [same for same in steps if SHARED < same.mean() < 1]
    if not factors or (tied := np.logical_and.reduce(factors)).mean() <= SHARED:
        return False
    # An outcome that only grows within a panel's units does so with its time.
    share = max(_one_way(values, tied) for values in outcomes)
    return share >= SORTED_IN_RUNS and all(_one_way(v, tied) < share for v in covariates)


def slow_functions(covariates: list[Floats]) -> list[Floats]:
    """Shapes of the covariates that neighbours share, in whatever order the table has them."""
    rows = len(covariates[0])
    codes = [np.unique(values, return_inverse=True)[1] for values in covariates]
    slow = sorted((own for own in codes if _slowness(own) > SLOW), key=_slowness, reverse=True)
    columns, cell = [], np.zeros(rows, dtype=int)
    for own in slow[:MOST_SLOW]:
        if own.max() >= FEW_VALUES:
            columns += _flexible(own, SLOW_KNOTS)
            continue
        columns += [own == level for level in range(own.max())]
        finer = np.unique(cell * FEW_VALUES + own, return_inverse=True)[1]
        cell = finer if finer.max() < min(MOST_CELLS, rows / 4) else cell
    columns += [one * other for one, other in combinations(slow[:MOST_SLOW], 2)]
    return [*columns, *(cell == j for j in range(cell.max()))]


def _slowness(ranks: Ints) -> float:
    return 1 - float(np.mean(np.diff(ranks) ** 2) / (2 * ranks.var())) if ranks.any() else 0.0


def _one_way(values: Floats, tied: Flags) -> float:
    steps = np.diff(values)[tied]
    up, down = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    # A few steps, each between two values that are as often equal, go one way by chance.
    is_chance = len(steps) < 10 or (up + down < 10 and len(steps) < 20)
    return 0.0 if is_chance or not up + down else max(up, down) / (up + down)


def _flexible(values: Floats | Ints, most: int = MOST_KNOTS) -> list[Floats]:
    count = int(np.clip(len(values) // ROWS_PER_KNOT, 2, most))
    knots = np.unique(np.quantile(values, np.arange(count) / count, method="lower"))
    return [np.interp(values, [*knots, values.max()], unit) for unit in np.eye(len(knots) + 1)[1:]]
