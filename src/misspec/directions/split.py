"""Splitting the rows, by cluster where there are clusters."""

from dataclasses import dataclass

import numpy as np

from misspec.arrays import Ints
from misspec.errors import InputError
from misspec.models.base import Sample
from misspec.randomness import stream

PAPER_TRAIN_SHARE = 0.1
DEFAULT_TRAIN_ROWS = (8, 1000)
MIN_TRAIN_ROWS = 4
MIN_TEST_UNITS = 8


@dataclass(frozen=True)
class Split:
    """Positions in the sample. `train` is in random order, so its head is a random subset."""

    train: Ints
    test: Ints


def shuffled_rows(sample: Sample, rng: np.random.Generator) -> Ints:
    """A random order in which each cluster's rows stay together."""
    order = rng.permutation(len(sample))
    if sample.cluster is None:
        return order
    place = rng.permutation(int(sample.cluster.max()) + 1)
    return order[np.argsort(place[sample.cluster[order]], kind="stable")]


def cut_near(position: int, cluster: Ints | None) -> int:
    """The first place from `position` on that does not divide a cluster, in shuffled rows."""
    if cluster is None or position <= 0:
        return position
    return position + int(np.sum(cluster[position:] == cluster[position - 1]))


def split_sample(sample: Sample, train_share: float | None, seed: int) -> Split:
    order = shuffled_rows(sample, stream(seed, "split"))
    wanted = round(len(sample) * (train_share or PAPER_TRAIN_SHARE))
    if train_share is None:
        wanted = int(np.clip(wanted, *DEFAULT_TRAIN_ROWS))
    cluster = None if sample.cluster is None else sample.cluster[order]
    cut = cut_near(wanted, cluster)
    units = len(order) - cut if cluster is None else len(np.unique(cluster[cut:]))
    if cut < MIN_TRAIN_ROWS or units < MIN_TEST_UNITS:
        raise InputError(
            f"The split leaves {cut} training rows and {units} test "
            f"{'rows' if cluster is None else 'clusters'}; at least {MIN_TRAIN_ROWS} and "
            f"{MIN_TEST_UNITS} are needed. Change train_share."
        )
    is_test = np.ones(len(order), dtype=bool)
    is_test[order[:cut]] = False
    return Split(order[:cut], np.flatnonzero(is_test))
