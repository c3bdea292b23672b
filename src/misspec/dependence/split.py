"""Splitting the rows into training rows and test rows."""

from dataclasses import dataclass

import numpy as np

from misspec.dependence.base import Dependence
from misspec.errors import InputError
from misspec.numerics.arrays import Ints
from misspec.numerics.randomness import stream

PAPER_TRAIN_SHARE = 0.1
DEFAULT_TRAIN_ROWS = (8, 1000)
MIN_TRAIN_ROWS = 4
MIN_TEST_UNITS = 8


@dataclass(frozen=True)
class Split:
    """Positions in the sample. `train` is in the scheme's order, so any head of it will do."""

    train: Ints
    test: Ints


def split_rows(dependence: Dependence, train_share: float | None, seed: int) -> Split:
    order = dependence.order(stream(seed, "split"))
    wanted = round(len(order) * (train_share or PAPER_TRAIN_SHARE))
    if train_share is None:
        wanted = int(np.clip(wanted, *DEFAULT_TRAIN_ROWS))
    ordered = dependence.take(order)
    cut = ordered.cut_near(wanted)
    is_apart = ordered.apart_from(cut)
    units = np.count_nonzero(np.bincount(ordered.unit[is_apart]))
    if cut < MIN_TRAIN_ROWS or units < MIN_TEST_UNITS:
        raise InputError(
            f"The split leaves {cut} training rows and {units} test "
            f"{dependence.noun}; at least {MIN_TRAIN_ROWS} and "
            f"{MIN_TEST_UNITS} are needed. Change train_share."
        )
    is_test = np.zeros(len(order), dtype=bool)
    is_test[order[is_apart]] = True
    return Split(order[:cut], np.flatnonzero(is_test))
