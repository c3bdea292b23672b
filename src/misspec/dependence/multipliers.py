"""Bootstrap multipliers with mean 0 and variance 1."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from misspec.numerics.arrays import Floats, Ints, blocks

ROOT_FIVE = math.sqrt(5)
MAMMEN_LOW = (1 - ROOT_FIVE) / 2
MAMMEN_LOW_PROBABILITY = (1 + ROOT_FIVE) / (2 * ROOT_FIVE)
SIGNS_OF_BYTE = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1
# A table of sums for so many bytes stays in the cache. It serves so many draws, within so many
# random bytes.
TABLE_BYTES, TABLE_DRAWS, RANDOM_BYTES = 64, 512, 2**25


def draw_multipliers(
    kind: str, rng: np.random.Generator, draws: int, units: int, dtype: Any = np.float64
) -> Floats:
    """Draws × units, from raw random bits: several times faster than the Generator's methods."""
    words = _words(rng, draws, -(-units // (64 if kind == "rademacher" else 2)))
    if kind == "rademacher":
        values = SIGNS_OF_BYTE.astype(dtype, copy=False).take(words.view(np.uint8), 0, mode="clip")
    elif kind == "mammen":
        values = (words.view("<u4") >= round(MAMMEN_LOW_PROBABILITY * 2**32)).astype(dtype)
        values *= ROOT_FIVE
        values += MAMMEN_LOW
    else:
        values = _box_muller(words.view("<i4")).astype(dtype, copy=False)
    return values.reshape(draws, -1)[:, :units]


def signed_sums(rng: np.random.Generator, draws: int, terms: Floats) -> Floats:
    """The Rademacher multipliers of `draw_multipliers` times the terms, by the method of the Four
    Russians: eight terms have 256 signed sums, of which a random byte picks one."""
    eights = np.concatenate([terms, np.zeros(-len(terms) % 64)]).reshape(-1, 8)
    sums = np.zeros(draws)
    for some in blocks(draws, min(TABLE_DRAWS, RANDOM_BYTES // len(eights))):
        picks = _words(rng, some.stop - some.start, len(eights) // 8).view(np.uint8)
        for part in blocks(len(eights), TABLE_BYTES):
            table = eights[part] @ SIGNS_OF_BYTE.T
            places = picks[:, part] + np.arange(0, table.size, 256)
            sums[some] += table.take(places, mode="clip") @ np.ones(len(table))
    return sums


def _words(rng: np.random.Generator, draws: int, count: int) -> Ints:
    return rng.bit_generator.random_raw((draws, count)).astype("<u8", copy=False)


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
    kind: str, rng: np.random.Generator, draws: int, units: int, per_block: int, dtype: Any
) -> Iterator[Floats]:
    """All the draws, some at a time. They do not depend on how many."""
    for block in blocks(draws, per_block):
        yield draw_multipliers(kind, rng, block.stop - block.start, units, dtype)
