"""Blocks of neighbouring rows, for dependence that nobody declared. They are valid whether it
comes from time, from sorted groups or from a map's order."""

import numpy as np

from misspec.dependence.clusters import MIN_CLUSTERS
from misspec.dependence.leakage import Leakage, autocorrelations
from misspec.dependence.serial import FEW_PERIODS, FEWEST_BLOCKS, LARGEST_RHO, UNIT_ROOT, Serial
from misspec.numerics.arrays import Floats, Ints

# With more leakage than this, the blocks do not cope.
DOUBTFUL_LEAKAGE = 0.25
MOST_BLOCKS, MOST_COLUMNS = 1000, 30


def row_blocks(row: Ints, residual: Floats, columns: list[Floats]) -> tuple[Serial, bool]:
    """The scheme, and whether it copes. `row` is each row's place in the table, `residual` holds
    the first of those places in order, and `columns` the standardised covariates."""
    _, first, time = np.unique(row, return_index=True, return_inverse=True)
    ordered, places = np.array([column[first] for column in columns[:MOST_COLUMNS]]), len(first)
    rho = float(np.clip(autocorrelations(residual)[1], -LARGEST_RHO, LARGEST_RHO))
    slowest = np.max([autocorrelations(column[: len(residual)]) for column in ordered], axis=0)
    leakage = Leakage.of(residual[1:] - rho * residual[:-1], slowest)
    wanted = max(places ** (1 / 3) * (0.5 + abs(rho)), leakage.harmless_length)
    # Fewer blocks cost power, so they are used only where the usual fewest would leak far too much.
    fewest = FEWEST_BLOCKS if places / wanted > FEWEST_BLOCKS / 4 else MIN_CLUSTERS + 2
    count = min(int(np.clip(places / wanted, fewest, MOST_BLOCKS)), places)
    edges = _edges(ordered, count)
    is_tight = leakage.between(places / (len(edges) + 1)) <= DOUBTFUL_LEAKAGE
    block = np.searchsorted(edges, time, "right")
    blocks = Serial(len(row), {"time": time, "series": 0 * time, "block": block})
    is_stationary = len(residual) * (1 - rho) >= UNIT_ROOT and rho < LARGEST_RHO
    return blocks, bool(places >= FEW_PERIODS and is_stationary and is_tight)


def _edges(columns: Floats, count: int) -> Ints:
    """Each edge moves to the largest jump of the covariates near it, where a group may end."""
    jumps = np.diff(columns) ** 2
    for steps in sorted(map(np.flatnonzero, jumps), key=len):
        # A covariate that is constant over about as many even runs shows the groups themselves.
        runs = np.diff(steps, prepend=-1, append=len(jumps.T))
        if len(runs) <= 1.5 * count and runs.sum() ** 2 / (runs @ runs) >= MIN_CLUSTERS:
            return steps + 1
    jumps = (jumps / (jumps.mean(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    length = columns.shape[1] / count
    near = np.arange(-int(length / 2.5), int(length / 2.5) + 1)
    # Among equal jumps, the nearest wins.
    places = (np.arange(1, count) * length).astype(int)[:, None] + near[np.argsort(np.abs(near))]
    return places[np.arange(count - 1), jumps[places - 1].round(6).argmax(axis=1)]
