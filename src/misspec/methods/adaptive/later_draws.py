"""Draws beyond the first round, as bits, so that memory hardly grows with their number."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.numerics.arrays import Flags, Floats, blocks
from misspec.tables.store import Arrays, under

# So many draws are scored at a time.
ROUND = 2000
PREFIX = "later_"


@dataclass(frozen=True)
class LaterDraws:
    """A unit's multiplier is `high` where its bit is set, and otherwise `low`."""

    # They are draws × units, packed by eights.
    bits: np.ndarray
    low: Floats
    high: Floats
    sizes: Floats

    @classmethod
    def of(
        cls, draw: Callable[[int], tuple[Flags, Floats]], count: int, low: Floats, high: Floats
    ) -> Self | None:
        """`draw` gives so many draws' bits and sizes. None if `count` fits in the first round."""
        rounds = (draw(some.stop - some.start) for some in blocks(count - ROUND, ROUND))
        if not (parts := [(np.packbits(bits, axis=1), sizes) for bits, sizes in rounds]):
            return None
        bits, sizes = map(np.concatenate, zip(*parts, strict=True))
        return cls(bits, low.astype(np.float32), high.astype(np.float32), sizes)

    def rounds(self) -> Iterator[tuple[Floats, Floats]]:
        """Each one's multipliers, as units × draws, and its sizes."""
        for some in blocks(len(self.sizes), ROUND):
            is_high = np.unpackbits(self.bits[some], axis=1, count=len(self.low)).view(bool)
            yield np.where(is_high, self.high, self.low).T, self.sizes[some]

    def record(self) -> Arrays:
        return {PREFIX + name: values for name, values in vars(self).items()}


def stored_rounds(stored: Arrays) -> Iterator[Floats]:
    """Every round's multipliers times its sizes."""
    yield stored["multipliers"] * stored.get("sizes", 1)
    if later := under(PREFIX, stored):
        yield from (multipliers * sizes for multipliers, sizes in LaterDraws(**later).rounds())
