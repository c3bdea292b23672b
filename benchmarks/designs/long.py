"""Long data, where rows share signs, variables are binned and products are screened."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from designs.parts import Arguments, Array, Draw, Rng, table

COVARIATES = 8
# Each has a spread of about 1, with the variables at fault.
DEPARTURES: dict[str, tuple[Callable[[Array], Array], float, tuple[str, ...] | None]] = {
    "square": (lambda x: 0.7 * x[:, 2] ** 2, 4.6, ("x3",)),
    "step": (lambda x: 3.3 * (x[:, 2] > 0.4), 5.2, ("x3",)),
    "product": (lambda x: x[:, 2] * x[:, 3], 5.0, ("x3", "x4")),
    "corner": (lambda x: 4 * (x[:, 2:5] > 0).all(axis=1), 6.5, ("x3", "x4", "x5")),
    "box_of_five": (lambda x: 6 * (x[:, 2:7] > 0).all(axis=1), 8.0, None),
}


def linear(rng: Rng, rows: int, departure: str | None = None) -> Arguments:
    x = rng.normal(size=(rows, COVARIATES))
    y = x[:, 0] - 0.5 * x[:, 1] + rng.normal(size=rows)
    if departure:
        shape, size, _ = DEPARTURES[departure]
        y += size / np.sqrt(rows) * shape(x)
    return {"model": "y ~ .", "data": table(x, y)}


def skewed_fanning(rng: Rng, rows: int) -> Arguments:
    x = np.c_[rng.lognormal(size=(rows, 2)), rng.integers(5, size=rows), rng.random(rows) < 0.01]
    noise = (rng.exponential(size=rows) - 1) * np.sqrt(x[:, 0])
    return {"model": "y ~ .", "data": table(x, x.sum(axis=1) + noise)}


def logit(rng: Rng, rows: int) -> Arguments:
    x = rng.normal(size=(rows, 4))
    y = rng.random(rows) < expit(x[:, 0] - 2)
    return {"model": "y ~ .", "data": table(x, y), "family": "logit"}


def firms(rng: Rng, rows: int) -> Arguments:
    firm = np.arange(rows) // 5
    effect, x = rng.normal(size=rows // 5)[firm], rng.normal(size=(rows, 3))
    x[:, 0] += effect
    y = (
        x[:, 0]
        + effect
        + rng.exponential(size=rows) * np.exp(0.3 * x[:, 1])
        - np.exp(0.3 * x[:, 1])
    )
    return {"model": "y ~ .", "data": table(x, y, firm=firm), "absorb": "firm"}


DESIGNS: dict[str, Draw] = {}
CULPRITS = {}
for rows in (4000, 25_000):
    for draw in (linear, skewed_fanning, logit, firms):
        DESIGNS[f"null_{draw.__name__}_{rows}"] = partial(draw, rows=rows)
    for name, facts in DEPARTURES.items():
        DESIGNS[f"{name}_{rows}"] = partial(linear, rows=rows, departure=name)
        CULPRITS[f"{name}_{rows}"] = facts[2]
