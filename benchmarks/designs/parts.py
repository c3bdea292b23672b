"""What the sets of designs share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Rng = np.random.Generator
Array = Any
Arguments = dict[str, Any]
Draw = Callable[[Rng], Arguments]


def table(x: Array, y: Array, **columns: Array) -> pd.DataFrame:
    return pd.DataFrame(x).rename(columns=lambda j: f"x{j + 1}").assign(y=1.0 * y, **columns)


def formula(q: int, more: str = "") -> str:
    return "y ~ " + " + ".join(f"x{j + 1}" for j in range(q)) + more


def chained(rng: Rng, shape: tuple[int, ...], rho: float) -> Array:
    """AR(1) along the last axis, with unit variance."""
    x = rng.normal(size=shape)
    for j in range(1, x.shape[-1]):
        x[..., j] = rho * x[..., j - 1] + np.sqrt(1 - rho**2) * x[..., j]
    return x
