"""Designs that each need one part of a test. They are small, so that replications are cheap."""

from dataclasses import replace
from functools import partial

import numpy as np

from designs import classes, field
from designs.many import fanning
from designs.parts import Arguments, Array, Rng, chained, formula, table
from designs.shapes import Design, base, lognormal, normal_noise, skewed_noise

SMALL = Design(n=300, q=5)


def lognormal_noise(rng: Rng, x: Array) -> Array:
    return rng.lognormal(0, 1, len(x)) - np.exp(0.5)


def quiet_half(rng: Rng, x: Array) -> Array:
    """On one side of a covariate, the outcome is all but fixed, save for a rare jump."""
    jumps = 4 * ((rng.random(len(x)) < 0.01) - 0.01)
    return np.where(x[:, 2] > 0, rng.normal(size=len(x)) * x[:, 2], jumps)


def alike(rng: Rng, n: int, q: int) -> Array:
    return 0.9 * rng.normal(size=(n, 1)) + 0.436 * rng.normal(size=(n, q))


def cluster_level(rng: Rng) -> Arguments:
    """Ten covariates vary only between 30 clusters."""
    cluster = np.arange(180) // 6
    x = rng.normal(size=(30, 10))[cluster]
    y = x[:, 0] + rng.normal(size=30)[cluster] + rng.normal(size=180)
    return {"model": "y ~ .", "data": table(x, y), "cluster": cluster}


def square_within_clusters(rng: Rng) -> Arguments:
    """Scores along the three covariates of whole clusters vary far more than those within them."""
    cluster = np.arange(600) // 12
    x = np.c_[rng.normal(size=(50, 3))[cluster], rng.normal(size=(600, 2))]
    y = x[:, 0] + 0.25 * x[:, 4] ** 2 + rng.normal(size=50)[cluster] + rng.normal(size=600)
    return {"model": "y ~ .", "data": table(x, y), "cluster": cluster}


def crossed(rng: Rng) -> Arguments:
    x, (a, b) = rng.normal(size=(400, 3)), rng.integers(100, size=(2, 400))
    data = table(x, x[:, 0] + rng.normal(size=400), a=a, b=b)
    return {"model": formula(3), "data": data, "absorb": ["a", "b"]}


def crowded_cox(rng: Rng) -> Arguments:
    x = rng.normal(size=(100, 10))
    death, lost = rng.exponential(np.exp(-0.6 * x[:, 0])), rng.exponential(2, 100)
    data = table(x, np.minimum(death, lost), died=1.0 * (death < lost))
    return {"model": "Surv(y, died) ~ .", "data": data, "family": "cox"}


def square_in_time(rng: Rng) -> Arguments:
    x = chained(rng, (3, 200), 0.5).T
    data = table(x[:, :2], x[:, 0] + 0.27 * x[:, 1] ** 2 + x[:, 2], t=np.arange(200))
    return {"model": formula(2), "data": data, "time": "t"}


def omitted(rng: Rng) -> Arguments:
    x, group = rng.normal(size=(300, 3)), rng.integers(20, size=300)
    effect = 0.35 * rng.normal(size=20)
    data = table(x, x[:, 0] + effect[group] + rng.normal(size=300), g=[f"g{j}" for j in group])
    return {"model": formula(3), "data": data, "extra": ["g"]}


def wide(rng: Rng, is_null: bool) -> Arguments:
    """A square in an unselected column, or small effects of columns that resemble squares."""
    x = rng.normal(size=(150, 160))
    if is_null:
        x[:, 3:7] = 0.6 * ((x[:, :1] ** 2 - 1) + x[:, 3:7])
    bend = 0.09 * x[:, 3:7].sum(axis=1) if is_null else 0.45 * x[:, 50] ** 2
    y = 2 * x[:, 0] - x[:, 1] + bend + rng.normal(size=150)
    return {"model": "y ~ .", "data": table(x, y), "estimator": "lasso"}


def with_squares(rng: Rng) -> Arguments:
    """The table holds each covariate's square as a column of its own."""
    x = rng.normal(1, 1, (200, 3))
    y = x[:, 0] + 0.28 * x[:, 1] * x[:, 2] + rng.normal(size=200)
    return {"model": "y ~ .", "data": table(np.c_[x, x**2, x**3], y)}


PLAIN = {
    "null_fanning_200x20": Design(n=200, q=20, slope=0.5, noise=fanning),
    "null_skewed_80x20": Design(n=80, q=20, slope=0.2, noise=skewed_noise),
    "fanning_square": replace(
        SMALL,
        departure=lambda x: 0.17 * x[:, 3] ** 2,
        noise=lambda rng, x: normal_noise(rng, x) * np.exp(0.7 * x[:, 2]),
    ),
    "small_link": Design(lambda x: 0.35 * base(x) ** 2, n=60),
    "small_square": Design(lambda x: 0.5 * x[:, 3] ** 2, n=60),
    "small_triple": Design(lambda x: 1.3 * x[:, :3].prod(axis=1), n=100, q=16),
    "heavy_square": Design(lambda x: 0.6 * x[:, 2] ** 2, n=100, q=4, noise=lognormal_noise),
    "product_of_logs": replace(
        SMALL, departure=lambda x: 0.27 * np.log(x[:, 2]) * np.log(x[:, 3]), covariates=lognormal
    ),
    "link_step": replace(SMALL, departure=lambda x: 0.95 * (base(x) > 0.3)),
    "varying_slopes": Design(
        lambda x: (0.5 + 0.085 * x[:, 7]) * x[:, :7].sum(axis=1) - base(x), n=400
    ),
    "all_squares": Design(lambda x: 0.07 * x**2 @ np.resize([1, -1], 10), n=300, q=10),
    "ripples": Design(lambda x: 0.4 * np.sin(22 * x[:, 2]), n=3000, q=3),
    "null_lognormal": Design(n=400, q=3, noise=lognormal_noise),
    "null_quiet_half": Design(n=300, q=3, noise=quiet_half),
    "correlated_cube": Design(lambda x: 0.125 * x[:, 3] ** 3, n=300, q=10, covariates=alike),
}
DESIGNS = {name: design.draw for name, design in PLAIN.items()} | {
    "null_logit_160x32": field.dense_logit(160, 32),
    "null_cluster_level": cluster_level,
    "null_crossed_effects": crossed,
    "null_crowded_cox": crowded_cox,
    "null_persistent": partial(classes.series, rho=0.9, rows=200),
    "null_wide_lookalikes": partial(wide, is_null=True),
    "square_within_clusters": square_within_clusters,
    "square_in_time": square_in_time,
    "square_in_instrument": field.instrumented(lambda z: 0.2 * z**2, np.ones_like),
    "omitted_factor": omitted,
    "wide_square": partial(wide, is_null=False),
    "product_beside_powers": with_squares,
}
CULPRITS: dict[str, tuple[str, ...]] = {}
