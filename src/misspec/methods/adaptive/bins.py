"""Rounding a feature to few values, so that all its shapes can be summed from one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from misspec.numerics.arrays import Floats, blocks

# Rounding to this many takes about 1 part in 50,000 from a feature's variance.
BINS = 1024
# With fewer rows, evaluating every shape on every row costs no more.
BINNED_ROWS = 8000
ROW_BLOCK = 65_536


@dataclass(frozen=True)
class Bins:
    """The feature is `levels[codes]`."""

    codes: NDArray[np.uint16]
    levels: Floats


def round_to_bins(values: Floats, some: slice) -> Bins:
    """Round in place. Bins widen away from the median, and each takes the value of one of its rows,
    so a variable with few values keeps them."""
    ordered = np.sort(values[some])
    low, centre, high = ordered[np.arange(1, 4) * len(ordered) // 4]
    rate = np.float32(1 / max(high - low, 0.01))

    def stretched(part: Any) -> Floats:
        return np.arcsinh((part - centre) * rate)

    first, last = stretched(np.array([values.min(), values.max()]))
    per_unit = np.float32((BINS - 1) / max(last - first, 1e-6))
    codes, levels = np.empty(len(values), dtype=np.uint16), np.zeros(BINS, dtype=np.float32)
    for rows in blocks(len(values), ROW_BLOCK):
        codes[rows] = place = ((stretched(values[rows]) - first) * per_unit).astype(np.intp)
        levels[place] = values[rows]
    for rows in blocks(len(values), ROW_BLOCK):
        levels.take(codes[rows], out=values[rows], mode="clip")
    return Bins(codes, levels)
