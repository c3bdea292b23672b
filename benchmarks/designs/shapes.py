"""Other shapes, orders, tails and rare events."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from designs.parts import Array, Rng, table

OfX = Callable[[Array], Array]


def gaussian(rng: Rng, n: int, q: int) -> Array:
    return rng.standard_normal((n, q))


def uniform(rng: Rng, n: int, q: int) -> Array:
    return rng.uniform(-1.7, 1.7, (n, q))


def lognormal(rng: Rng, n: int, q: int) -> Array:
    return rng.lognormal(0, 1, (n, q))


def heavy(rng: Rng, n: int, q: int) -> Array:
    return rng.standard_t(3, (n, q))


def one_factor(rng: Rng, n: int, q: int) -> Array:
    return 0.7 * (rng.standard_normal((n, 1)) + rng.standard_normal((n, q)))


def dummies(rng: Rng, n: int, q: int) -> Array:
    flags = rng.random((n, q - 2)) < np.linspace(0.4, 0.03, q - 2)
    return np.column_stack([rng.standard_normal((n, 2)), flags])


def base(x: Array) -> Array:
    return 0.8 * x[:, 0] - 0.6 * x[:, 1]


def normal_noise(rng: Rng, x: Array) -> Array:
    return rng.standard_normal(len(x))


def skewed_noise(rng: Rng, x: Array) -> Array:
    return rng.exponential(1, len(x)) - 1


def none(x: Array) -> Array:
    return 0.0


@dataclass(frozen=True)
class Design:
    departure: OfX = none
    culprit: tuple[str, ...] | None = None
    n: int = 400
    q: int = 8
    covariates: Callable[[Rng, int, int], Array] = gaussian
    noise: Callable[[Rng, Array], Array] = normal_noise
    family: str = "gaussian"
    level: float = 0.0
    slope: float = 1.0
    clusters: int = 0
    is_weighted: bool = False

    def draw(self, rng: Rng) -> dict[str, Any]:
        """Arguments for `spec_test`."""
        x = self.covariates(rng, self.n, self.q)
        arguments: dict[str, Any] = {"family": self.family}
        if self.is_weighted:
            arguments["weights"] = rng.lognormal(0, 0.8, self.n)
        shock: Array = 0.0
        if self.clusters:
            group = rng.choice(self.clusters, self.n, p=rng.dirichlet([4] * self.clusters))
            x[:, 0] = rng.standard_normal(self.clusters)[group]
            x[:, 2] = 0.7 * (x[:, 2] + rng.standard_normal(self.clusters)[group])
            shock, arguments["cluster"] = rng.standard_normal(self.clusters)[group], group
        index = self.level + self.slope * base(x) + self.departure(x)
        if self.family in ("logit", "probit"):
            y = rng.random(self.n) < (expit if self.family == "logit" else ndtr)(index)
        elif self.family == "poisson":
            y = rng.poisson(np.exp(index))
        else:
            y = index + 0.7 * shock + self.noise(rng, x)
        return {"model": "y ~ .", "data": table(x, y), **arguments}


SHAPES = {
    "null_leverage": Design(covariates=lognormal),
    "null_leverage_fanning": Design(
        covariates=lognormal, noise=lambda rng, x: normal_noise(rng, x) * (0.3 + 0.5 * x[:, 0])
    ),
    "null_leverage_skewed": Design(covariates=lognormal, noise=skewed_noise),
    "null_heavy_both": Design(covariates=heavy, noise=lambda rng, x: rng.standard_t(3, len(x))),
    "null_skewed_fanning": Design(
        noise=lambda rng, x: skewed_noise(rng, x) * np.exp(0.5 * x[:, 0])
    ),
    "null_lognormal_errors": Design(noise=lambda rng, x: rng.lognormal(0, 1, len(x)) - np.exp(0.5)),
    "null_variance_by_product": Design(
        noise=lambda rng, x: normal_noise(rng, x) * (0.3 + np.abs(x[:, 2] * x[:, 3]))
    ),
    "null_rare_dummies": Design(covariates=dummies, noise=skewed_noise),
    "null_tiny": Design(n=30, q=2),
    "null_crowded": Design(n=100, q=25),
    "null_no_signal": Design(slope=0, covariates=one_factor),
    "null_rare_logit": Design(family="logit", n=1500, level=-4),
    "null_rare_logit_large": Design(family="logit", n=12_000, q=4, level=-3.8),
    "null_rare_logit_weighted": Design(family="logit", n=1500, q=4, level=-3.5, is_weighted=True),
    "null_zero_inflated": Design(noise=lambda rng, x: (rng.random(len(x)) < 0.08) - 0.08),
    "null_small_probit": Design(family="probit", n=150, q=4),
    "null_sparse_counts": Design(family="poisson", level=-1.5, slope=0.6),
    "null_quantile": Design(
        family="quantile", noise=lambda rng, x: normal_noise(rng, x) * (0.5 + np.abs(x[:, 2]))
    ),
    "null_clusters": Design(n=600, q=5, clusters=40),
    "null_few_clusters": Design(n=300, q=4, clusters=15),
    "null_large_skewed": Design(n=5000, q=5, covariates=lognormal, noise=skewed_noise),
    "cubic": Design(lambda x: 0.11 * x[:, 3] ** 3, ("x4",)),
    "fast_wave": Design(lambda x: 0.42 * np.sin(6 * x[:, 2] + 1), ("x3",), covariates=uniform),
    "narrow_bump": Design(lambda x: np.exp(-12 * (x[:, 4] - 0.6) ** 2), ("x5",)),
    "tail_jump": Design(lambda x: 1.5 * (x[:, 2] < -1.6), ("x3",)),
    "square_root": Design(lambda x: 1.9 * np.sqrt(x[:, 2]), ("x3",), covariates=lognormal),
    "heavy_kink": Design(lambda x: 0.45 * np.maximum(x[:, 3], 0), ("x4",), covariates=heavy),
    "saturation": Design(lambda x: 1.3 * np.tanh(2 * base(x)) - base(x), ()),
    "subgroup_slope": Design(lambda x: 0.6 * x[:, 0] * x[:, 3], ("x1", "x4"), covariates=dummies),
    "checkerboard": Design(lambda x: 0.33 * np.sign(x[:, 2] * x[:, 5]), ("x3", "x6")),
    "larger_of_two": Design(lambda x: 0.7 * np.maximum(x[:, 2], x[:, 3]), ("x3", "x4")),
    "square_by_line": Design(lambda x: 0.2 * x[:, 2] ** 2 * x[:, 4], ("x3", "x5")),
    "diagonal_wave": Design(lambda x: 0.5 * np.sin(2 * x[:, 3] - 2 * x[:, 6]), ("x4", "x7")),
    "island": Design(lambda x: 1.3 * (np.hypot(x[:, 2] - 0.5, x[:, 3]) < 0.6), ("x3", "x4")),
    "three_way": Design(lambda x: 0.3 * x[:, 2:5].prod(axis=1), ("x3", "x4", "x5")),
    "four_way": Design(lambda x: 0.4 * x[:, 2:6].prod(axis=1), ("x3", "x4", "x5", "x6")),
    "four_way_box": Design(lambda x: 1.2 * (x[:, 2:6] > -0.3).all(axis=1), n=1000),
    "hidden_index": Design(lambda x: 0.045 * (x[:, 2:] @ np.resize([1, -1], 6)) ** 2),
    "correlated_product": Design(
        lambda x: 0.25 * x[:, 2] * x[:, 5], ("x3", "x6"), covariates=one_factor
    ),
    "skewed_errors_square": Design(lambda x: 0.17 * x[:, 3] ** 2, ("x4",), noise=skewed_noise),
    "many_covariates": Design(lambda x: 0.2 * x[:, 7] * x[:, 21], ("x8", "x22"), n=1000, q=30),
    "rare_logit_square": Design(
        lambda x: 0.3 * x[:, 2] ** 2, ("x3",), family="logit", n=2000, level=-4
    ),
    "probit_step": Design(lambda x: 0.9 * (x[:, 3] > 0), ("x4",), family="probit", n=800),
    "counts_product": Design(
        lambda x: 0.22 * x[:, 2] * x[:, 3], ("x3", "x4"), family="poisson", slope=0.5
    ),
    "quantile_square": Design(lambda x: 0.25 * x[:, 2] ** 2, ("x3",), family="quantile"),
    "clustered_square": Design(lambda x: 0.22 * x[:, 3] ** 2, ("x4",), n=600, q=5, clusters=40),
}
DESIGNS = {name: design.draw for name, design in SHAPES.items()}
CULPRITS = {name: d.culprit for name, d in SHAPES.items() if d.culprit is not None}
