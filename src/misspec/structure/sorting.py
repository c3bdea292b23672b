"""What a table's rows were sorted by. Sorting alone makes neighbouring residuals alike."""

from dataclasses import dataclass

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
# A table looks ranked if its outcome's ranks correlate so well with the rows' positions.
RANKED = 0.8
# A sorted key climbs fastest at its ends, so a trend in the position has its knots there.
TREND_KNOTS = (0, 0.01, 0.04, 0.15, 0.5, 0.85, 0.96, 0.99, 1)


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
    shares = _shares_one_way(steps := np.diff(candidates))
    is_trend = shares[-1] >= SORTED and len(np.unique(outcomes[-1])) > rows / 2
    # A later key goes one way nearly as often as the first, so the best is taken.
    while shares.max() >= SORTED:
        key = candidates[shares.argmax()]
        is_by_outcome |= any(key is outcome for outcome in outcomes)
        is_by_covariate |= not is_trend and any(key is covariate for covariate in covariates)
        tied &= key[1:] == key[:-1]
        cell = np.append(0, np.cumsum(~tied))
        if len(np.unique(key)) > FEW_VALUES or cell[-1] >= min(MOST_CELLS, rows / 4):
            columns += flexible(key)
        else:
            columns += [cell == j for j in range(cell[-1])]
        shares = _shares_one_way(steps[:, tied])
    own, others = shares[len(covariates) :], shares[: len(covariates)]
    for outcome, share in zip(outcomes, own, strict=True) if len(columns) == 1 else ():
        # An outcome that only trends within a panel's units is outdone by its time.
        if share >= SORTED_IN_RUNS and (others < share).all():
            columns, is_by_outcome = [*columns, *flexible(outcome)], True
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


def looks_ranked(outcome: Floats, covariates: list[Floats]) -> bool:
    """Whether the rows go by something near the outcome, and nearer than any covariate."""
    own, *others = (_with_position(values) for values in (outcome, *covariates))
    return bool(own > max([RANKED, *others]))


def _with_position(values: Floats) -> float:
    ranks = np.unique(values, return_inverse=True)[1]
    return abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) if ranks.any() else 0.0


def trend_in_position(rows: int) -> list[Floats]:
    """Rows that are sorted by anything are independent, given a smooth trend in their position."""
    places = np.linspace(0, 1, rows)
    return [np.interp(places, TREND_KNOTS, unit) for unit in np.eye(len(TREND_KNOTS))[1:]]


def cells_of(ranks: list[Ints]) -> list[Floats]:
    """An indicator for each combination of the factors among these covariates."""
    if not ranks:
        return []
    cell = np.zeros(len(ranks[0]), dtype=int)
    for own in (own for own in ranks if own.max() < FEW_VALUES):
        finer = np.unique(cell * FEW_VALUES + own, return_inverse=True)[1]
        cell = finer if finer.max() < min(MOST_CELLS, len(cell) / 4) else cell
    return [1.0 * (cell == j) for j in range(cell.max())]


def is_listed_by_factors(ranks: list[Ints]) -> bool:
    """Whether most combinations of the factors occur, each in one run. Groups would not."""
    if not (factors := np.array([own for own in ranks if own.max() < FEW_VALUES])).size:
        return False
    cells, runs = np.unique(factors, axis=1).shape[1], 1 + np.diff(factors).any(axis=0).sum()
    return bool(runs <= 1.2 * cells and 2 * cells >= np.prod(factors.max(axis=1) + 1.0))


def _one_way(values: Floats, tied: Flags) -> float:
    return float(_shares_one_way(np.diff(values)[None, tied])[0])


def _shares_one_way(steps: Floats) -> Floats:
    """From columns × steps."""
    up, down = np.add.reduce([steps > 0, steps < 0], axis=2, dtype=np.int32)
    count = steps.shape[1]
    # A few steps, each between two values that are as often equal, go one way by chance.
    is_chance = (count < 10) | ((up + down < 10) & (count < 20))
    return np.where(is_chance, 0, np.maximum(up, down) / np.maximum(up + down, 1))


def flexible(values: Floats | Ints, most: int = MOST_KNOTS) -> list[Floats]:
    count = int(np.clip(len(values) // ROWS_PER_KNOT, 2, most))
    knots = np.unique(np.quantile(values, np.arange(count) / count, method="lower"))
    return [np.interp(values, [*knots, values.max()], unit) for unit in np.eye(len(knots) + 1)[1:]]
