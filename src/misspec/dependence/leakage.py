"""Leakage: the share of a score's variance that lies between blocks, where the draws miss it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.numerics.arrays import Floats

# Blocks grow until it is under this share.
HARMLESS_LEAKAGE = 0.05


@dataclass(frozen=True)
class Leakage:
    # From lag 1 on, this share of the variance lies between terms so far apart.
    shares: Floats

    @classmethod
    def of(cls, innovations: Floats, direction: Floats | None = None) -> Self:
        """The draws carry an AR(1) over the blocks' edges, so only what its `innovations` still
        share can leak. `direction` has these autocorrelations; without it, it is a slow trend."""
        scores = _initial_positive(autocorrelations(innovations))
        if direction is not None:
            scores = scores * direction[1 : len(scores) + 1].clip(min=0)
        return cls(2 * scores / max(1 + 2 * scores.sum(), 0.1))

    @property
    def _lags(self) -> Floats:
        return np.arange(1.0, len(self.shares) + 1)

    @property
    def harmless_length(self) -> float:
        return float(self.shares @ self._lags / HARMLESS_LEAKAGE)

    def between(self, length: float) -> float:
        return float(self.shares @ (self._lags / length).clip(max=1))


def autocorrelations(values: Floats) -> Floats:
    spectrum = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    products = np.fft.irfft(spectrum)[: len(values) // 2]
    return products / (products[:1] + 1e-300)


def _initial_positive(correlations: Floats) -> Floats:
    """From lag 1, up to the first run of lags whose sum is not positive. The runs double."""
    stop = 4
    while stop < len(correlations) and correlations[stop // 2 : stop].sum() > 0:
        stop *= 2
    return correlations[1 : stop // 2]
