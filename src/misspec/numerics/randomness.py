"""Named random streams, so that no step's draws depend on which other steps ran."""

import zlib

import numpy as np

from misspec.errors import InputError

DEFAULT_SEED = 0


def stream(seed: int, *purpose: object) -> np.random.Generator:
    key = tuple(zlib.crc32(str(part).encode()) for part in purpose)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def child_seed(seed: int, *purpose: object) -> int:
    return int(stream(seed, *purpose).integers(2**53))


def as_seed(rng: object) -> int:
    """An integer that can be recorded, and that repeats the run when passed back."""
    if rng is None:
        return DEFAULT_SEED
    if isinstance(rng, int | np.integer) and rng >= 0:
        return int(rng)
    sources = np.random.Generator | np.random.SeedSequence | np.random.BitGenerator
    if isinstance(rng, sources):
        return int(np.random.default_rng(rng).integers(2**53))
    raise InputError(f"rng must be a non-negative integer or a NumPy Generator, not {rng!r}.")
