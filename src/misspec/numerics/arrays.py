"""Array types and the row bookkeeping that every layer shares."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# NumPy's stubs lose track of precision (bincount is typed as integer), so it is left open.
Floats = NDArray[Any]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Rows = Ints | slice
ALL_ROWS = slice(None)


def blocks(total: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def evenly_spaced(total: int, most: int) -> slice:
    """At most `most` rows, spread over the whole table."""
    return slice(0, total, -(-total // most))


class Gathered:
    """`values[order]`, of which only the rows asked for are ever copied."""

    def __init__(self, values: Any, order: Ints) -> None:
        self.values, self.order = values, order

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, rows: Rows) -> Any:
        return take(self.values, self.order[rows])


def take(values: Any, rows: Rows) -> Any:
    is_matrix = isinstance(values, np.ndarray) and values.ndim == 2
    if is_matrix and values.flags.f_contiguous and not isinstance(rows, slice):
        # Such a matrix lies in memory column by column.
        return values.T.take(rows, axis=1).T
    return None if values is None else values[rows]


def varies(values: Floats) -> bool:
    return bool(values.std() > 1e-9 * np.abs(values).max())


def places(values: Floats, cuts: Floats) -> NDArray[np.uint8]:
    """How many cuts lie below each value. For few cuts this beats a binary search."""
    return (values > cuts[:, None]).sum(axis=0, dtype=np.uint8)


def run_starts(codes: Ints) -> Ints:
    """Where each run of equal codes begins."""
    return np.flatnonzero(np.append(len(codes) > 0, codes[1:] != codes[:-1]))


def recode(labels: Ints) -> Ints:
    """Codes 0, 1, ... in order of first appearance, so that the labels' values do not matter."""
    return pd.factorize(labels)[0]


def combinations_of(columns: Sequence[NDArray[Any]]) -> Ints:
    """A code for each distinct combination of the columns' values."""
    codes = recode(columns[0])
    for own in map(recode, columns[1:]):
        codes = recode(codes * (own.max() + 1) + own)
    return codes


def is_nested(fine: Ints, coarse: Ints) -> bool:
    """Whether rows that share a code in `fine` always share one in `coarse`."""
    owner = np.zeros(fine.max() + 1, dtype=coarse.dtype)
    owner[fine] = coarse
    return bool((owner[fine] == coarse).all())
