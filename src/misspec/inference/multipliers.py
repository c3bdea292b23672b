"""Bootstrap multipliers with mean 0 and variance 1, and the p-value of a bootstrap."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from misspec.arrays import Floats, Ints, blocks
from misspec.randomness import stream
from misspec.settings import Settings

ROOT_FIVE = math.sqrt(5)
MAMMEN_LOW = (1 - ROOT_FIVE) / 2
MAMMEN_LOW_PROBABILITY = (1 + ROOT_FIVE) / (2 * ROOT_FIVE)
SIGNS_OF_BYTE = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1
# The choices that reproduce the paper's tables.
DEFAULT_MULTIPLIER = {"gp": "mammen", "icm": "mammen", "kcm": "normal"}


def multiplier_of(method: str, settings: Settings) -> str:
    return settings.multiplier or DEFAULT_MULTIPLIER.get(method, "rademacher")


def draw_multipliers(
    kind: str, rng: np.random.Generator, draws: int, units: int, dtype: Any = np.float64
) -> Floats:
    """Draws × units, from raw random bits: several times faster than the Generator's methods."""
    per_word = 64 if kind == "rademacher" else 2
    words = rng.bit_generator.random_raw((draws, -(-units // per_word))).astype("<u8", copy=False)
    if kind == "rademacher":
        values = SIGNS_OF_BYTE.astype(dtype).take(words.view(np.uint8), axis=0)
    elif kind == "mammen":
        values = (words.view("<u4") >= round(MAMMEN_LOW_PROBABILITY * 2**32)).astype(dtype)
        values *= ROOT_FIVE
        values += MAMMEN_LOW
    else:
        values = _box_muller(words.view("<i4")).astype(dtype, copy=False)
    return values.reshape(draws, -1)[:, :units]


def _box_muller(integers: Ints) -> Floats:
    half = integers.shape[1] // 2
    radius, angle = (part.astype(np.float32) for part in (integers[:, :half], integers[:, half:]))
    np.abs(radius, out=radius)
    radius += 0.5
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= math.pi * 2.0**-31
    sine, cosine = np.sin(angle), np.cos(angle, out=angle)
    sine *= radius
    cosine *= radius
    return np.concatenate([sine, cosine], axis=1)


def multiplier_blocks(
    method: str, settings: Settings, units: int, per_block: int, dtype: Any = np.float64
) -> Iterator[Floats]:
    """All `n_boot` draws, some at a time. The draws do not depend on how many."""
    rng, kind = stream(settings.seed, "bootstrap", method), multiplier_of(method, settings)
    for block in blocks(settings.n_boot, per_block):
        yield draw_multipliers(kind, rng, block.stop - block.start, units, dtype)


def bootstrap_pvalue(statistic: float, draws: Floats) -> float:
    """A draw that ties with the statistic, up to rounding, counts against rejection."""
    return (int(np.sum(draws >= statistic - 1e-12 * abs(statistic))) + 1) / (len(draws) + 1)
