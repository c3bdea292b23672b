"""The arena. `peers.csv` has other tests' rates on these data, so the draws must not change."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from designs.parts import Arguments, Array, Draw, Rng, formula, table

OfX = Callable[[Array], Array]


def normal(rng: Rng, n: int, q: int) -> Array:
    return rng.standard_normal((n, q))


def correlated(rng: Rng, n: int, q: int) -> Array:
    lags = np.abs(np.subtract.outer(range(q), range(q)))
    return normal(rng, n, q) @ np.linalg.cholesky(0.6**lags).T


def survey(rng: Rng, n: int, q: int) -> Array:
    """Age, income, years of school, then dummies."""
    measured = [rng.uniform(18, 70, n), rng.lognormal(10, 0.7, n), rng.integers(8, 21, n)]
    return np.column_stack([*measured, rng.random((n, q - 3)) < 0.3])


def linear(
    mean: OfX,
    noise: Callable[[Rng, Array], Array] = lambda rng, x: rng.standard_normal(len(x)),
    n: int = 400,
    q: int = 10,
    covariates: Callable[[Rng, int, int], Array] = normal,
    more: str = "",
) -> Draw:
    def draw(rng: Rng) -> Arguments:
        x = covariates(rng, n, q)
        return {"model": formula(q, more), "data": table(x, mean(x) + noise(rng, x))}

    return draw


def binary(probability: OfX, n: int = 800) -> Draw:
    def draw(rng: Rng) -> Arguments:
        x = normal(rng, n, 8)
        y = rng.random(n) < probability(x)
        return {"model": formula(8), "data": table(x, y), "family": "logit"}

    return draw


def counts(rate: OfX, overdispersed: bool = False) -> Draw:
    def draw(rng: Rng) -> Arguments:
        x = normal(rng, 400, 6)
        y = rng.poisson(rate(x) * (rng.gamma(2, 0.5, 400) if overdispersed else 1.0))
        return {"model": formula(6), "data": table(x, y), "family": "poisson"}

    return draw


def paper(departure: OfX, q: int) -> Draw:
    return linear(lambda x: (u := x[:, : q // 10].sum(axis=1)) + departure(u), q=q, more=" - 1")


def index(x: Array) -> Array:
    return x[:, 0] + 0.5 * x[:, 1] - 0.5 * x[:, 2]


def wage(x: Array) -> Array:
    return 0.02 * x[:, 0] + 1e-5 * x[:, 1] + 0.1 * x[:, 2] + 0.3 * x[:, 3]


def fanning(rng: Rng, x: Array) -> Array:
    return rng.standard_normal(len(x)) * np.sqrt(0.3 + 0.7 * x[:, 0] ** 2)


DESIGNS = {
    "null_normal": linear(index),
    "null_no_intercept": paper(lambda u: 0, 20),
    "null_heteroskedastic": linear(index, fanning),
    "null_heavy_tails": linear(index, lambda rng, x: rng.standard_t(3, len(x))),
    "null_skewed_survey": linear(
        wage, lambda rng, x: rng.exponential(1, len(x)) - 1, q=8, covariates=survey
    ),
    "null_small": linear(index, n=60, q=3),
    "null_wide": linear(index, n=200, q=40),
    "null_logit": binary(lambda x: expit(index(x) - 1)),
    "null_overdispersed": counts(lambda x: np.exp(0.5 + 0.4 * index(x)), overdispersed=True),
    "paper_dgp2_q10": paper(lambda u: 0.25 * np.exp(-(u**2)), 10),
    "paper_dgp3_q10": paper(lambda u: 0.75 * np.cos(0.6 * np.pi * u), 10),
    "paper_dgp3_q20": paper(lambda u: 0.75 * np.cos(0.6 * np.pi * u), 20),
    "paper_dgp4_q20": paper(lambda u: 0.125 * u**2, 20),
    "index_quadratic": linear(lambda x: index(x) + 0.1 * index(x) ** 2),
    "index_wave": linear(lambda x: index(x) + 0.4 * np.sin(3 * index(x))),
    "side_quadratic": linear(lambda x: index(x) + 0.17 * x[:, 5] ** 2),
    "interaction": linear(lambda x: index(x) + 0.25 * x[:, 3] * x[:, 4]),
    "threshold": linear(lambda x: index(x) + 0.9 * (x[:, 3] > 0.5), covariates=correlated),
    "corner": linear(lambda x: index(x) + 1.5 * (x[:, 3:6] > 0.2).all(axis=1)),
    "radial": linear(lambda x: index(x) + 0.3 * np.linalg.norm(x, axis=1)),
    "survey_log_income": linear(lambda x: wage(x) + 0.9 * np.log(x[:, 1]), q=8, covariates=survey),
    "fanning_kink": linear(lambda x: index(x) + 0.4 * np.abs(x[:, 1]), fanning),
    "logit_wrong_link": binary(lambda x: 1 - np.exp(-np.exp(1.2 * index(x))), n=1500),
    "logit_interaction": binary(lambda x: expit(index(x) + 0.4 * x[:, 1] * x[:, 3])),
    "poisson_quadratic": counts(lambda x: np.exp(0.5 + 0.4 * index(x) + 0.1 * x[:, 3] ** 2)),
}
CULPRITS = {
    **dict.fromkeys(["index_quadratic", "index_wave", "logit_wrong_link"], ()),
    "side_quadratic": ("x6",),
    "interaction": ("x4", "x5"),
    "threshold": ("x4",),
    "corner": ("x4", "x5", "x6"),
    "survey_log_income": ("x2",),
    "fanning_kink": ("x2",),
    "logit_interaction": ("x2", "x4"),
    "poisson_quadratic": ("x4",),
}
