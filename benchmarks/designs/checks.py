"""Models whose whole law is right, for the further checks; and some whose law is wrong."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from designs.combinations import Combination
from designs.parts import Arguments, Array, Draw, Rng, chained, formula, table

Noise = Callable[[Rng, int], Array]
NOISES: dict[str, Noise] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "heavy": lambda rng, n: rng.standard_t(3, n),
}


def covariates(rng: Rng, n: int, q: int) -> Array:
    """One is skewed, and one a rare dummy."""
    return np.c_[rng.normal(size=(n, q - 2)), rng.lognormal(0, 0.7, n) - 1.3, rng.random(n) < 0.1]


def linear(rng: Rng, noise: Noise, n: int = 300, q: int = 4, fan: float = 0) -> Arguments:
    x = covariates(rng, n, q)
    return {
        "model": formula(q),
        "data": table(x, x.sum(axis=1) + noise(rng, n) * np.exp(fan * x[:, 1])),
    }


def weighted(rng: Rng, is_precision: bool) -> Arguments:
    x = covariates(rng, 300, 4)
    weights = np.exp(0.5 * x[:, 0])
    y = x.sum(axis=1) + rng.normal(size=300) / np.sqrt(weights) ** is_precision
    return {"model": formula(4), "data": table(x, y), "weights": weights}


def grouped(rng: Rng, counts: bool, role: str) -> Arguments:
    firm = np.arange(600) // (3 if role == "absorb" else 10)
    x, effect = covariates(rng, 600, 4), rng.normal(0, 0.6, 200)[firm]
    x[:, 0] += rng.normal(size=200)[firm]
    y = (
        rng.poisson(np.exp(0.3 * x[:, 0] + effect))
        if counts
        else effect + rng.exponential(size=600)
    )
    family = "poisson" if counts else "gaussian"
    return {"model": formula(4), "data": table(x, y), role: firm, "family": family}


def counts(
    rng: Rng,
    level: float = 0.5,
    n: int = 300,
    q: int = 4,
    alpha: float = 0,
    zeros: float = 0,
    family: str = "poisson",
) -> Arguments:
    x = covariates(rng, n, q)
    mean = np.exp(level + 0.5 * x[:, 0] + 0.1 * x[:, -2])
    y = rng.poisson(mean * (rng.gamma(1 / alpha, alpha, n) if alpha else 1)) * (
        rng.random(n) >= zeros
    )
    return {"model": formula(q), "data": table(x, y), "family": family}


def binomial(rng: Rng) -> Arguments:
    x, trials = covariates(rng, 300, 4), rng.integers(1, 12, 300)
    y = rng.binomial(trials, expit(x[:, 0] - 0.5))
    return {
        "model": formula(4),
        "data": table(x, y / trials),
        "family": "binomial",
        "weights": trials,
    }


def gamma(rng: Rng) -> Arguments:
    x = covariates(rng, 300, 4)
    y = np.exp(0.5 * x[:, 0]) * rng.gamma(2, 0.5, 300)
    return {"model": formula(4), "data": table(x, y), "family": "gamma"}


def persistent_panel(rng: Rng) -> Arguments:
    """The errors are stationary, and a covariate trends."""
    unit, year = np.divmod(np.arange(1600), 8)
    x = np.column_stack([(year + rng.integers(5, size=200)[unit]) ** 2, rng.normal(size=1600)])
    data = table(x, chained(rng, (200, 8), 0.8).ravel(), unit=unit, year=year)
    data = data[(year < rng.integers(4, 12, 200)[unit])]
    return {"model": formula(2), "data": data, "absorb": ["unit", "year"], "cluster": "unit"}


DESIGNS: dict[str, Draw] = {
    **{f"null_spread_{name}": partial(linear, noise=noise) for name, noise in NOISES.items()},
    "null_spread_50_rows": partial(linear, noise=NOISES["exponential"], n=50, q=3),
    "null_spread_crowded": partial(linear, noise=NOISES["exponential"], n=100, q=20),
    "null_spread_precision": partial(weighted, is_precision=True),
    "null_spread_sampling": partial(weighted, is_precision=False),
    "null_spread_clusters": partial(grouped, counts=False, role="cluster"),
    "null_spread_absorbed": partial(grouped, counts=False, role="absorb"),
    "null_gamma": gamma,
    "null_poisson": counts,
    "null_poisson_sparse": partial(counts, level=-1.5),
    "null_poisson_large": partial(counts, level=1.7),
    "null_poisson_crowded": partial(counts, n=120, q=16),
    "null_poisson_absorbed": partial(grouped, counts=True, role="absorb"),
    "null_poisson_related": Combination(
        "poisson", "clusters", 500, 16, "", 0.55, 0.6, 0, 0, 0, 0, 0, False
    ),
    "null_negbin": partial(counts, alpha=0.7, family="negbin"),
    "null_negbin_large": partial(counts, level=2, alpha=1, family="negbin"),
    "null_binomial": binomial,
    "null_spread_persistent": persistent_panel,
    "null_zip": partial(counts, level=1, zeros=0.25, family="zip"),
    "null_hurdle": partial(counts, level=1, family="hurdle"),
    "overdispersed_zip": partial(counts, level=1, alpha=0.12, zeros=0.25, family="zip"),
    "fanning": partial(linear, noise=NOISES["normal"], fan=0.2),
    "overdispersed": partial(counts, alpha=0.15),
    "extra_zeros": partial(counts, zeros=0.1),
    "negbin_extra_zeros": partial(counts, level=2, alpha=0.5, zeros=0.15, family="negbin"),
}
