"""Bootstrap multipliers with mean 0 and variance 1, and the p-value of a bootstrap."""

from collections.abc import Iterator

import numpy as np

from misspec.arrays import Floats, blocks
from misspec.randomness import stream
from misspec.settings import Settings

ROOT_FIVE = np.sqrt(5)
MAMMEN_LOW = (1 - ROOT_FIVE) / 2
MAMMEN_LOW_PROBABILITY = (1 + ROOT_FIVE) / (2 * ROOT_FIVE)
BLOCK_CELLS = 2**23
# The choices that reproduce the paper's tables.
DEFAULT_MULTIPLIER = {"gp": "mammen", "icm": "mammen", "kcm": "normal"}


def multiplier_of(method: str, settings: Settings) -> str:
    return settings.multiplier or DEFAULT_MULTIPLIER.get(method, "rademacher")


def draw_multipliers(kind: str, rng: np.random.Generator, draws: int, units: int) -> Floats:
    """Draws × units."""
    if kind == "normal":
        return rng.standard_normal((draws, units))
    if kind == "mammen":
        values = rng.random((draws, units))
        np.greater_equal(values, MAMMEN_LOW_PROBABILITY, out=values)
        values *= ROOT_FIVE
        values += MAMMEN_LOW
        return values
    words = rng.bit_generator.random_raw((draws, -(-units // 64))).astype("<u8", copy=False)
    bits = np.unpackbits(words.view(np.uint8), axis=1, count=units).view(np.int8)
    return (2 * bits - 1).astype(float)


def multiplier_blocks(method: str, settings: Settings, units: int, rows: int) -> Iterator[Floats]:
    """All `n_boot` draws, in blocks of bounded size. The draws do not depend on the blocks."""
    rng = stream(settings.seed, "bootstrap", method)
    for block in blocks(settings.n_boot, BLOCK_CELLS // rows):
        yield draw_multipliers(
            multiplier_of(method, settings), rng, block.stop - block.start, units
        )


def bootstrap_pvalue(statistic: float, draws: Floats) -> float:
    """A draw that ties with the statistic, up to rounding, counts against rejection."""
    return (int(np.sum(draws >= statistic - 1e-12 * abs(statistic))) + 1) / (len(draws) + 1)
