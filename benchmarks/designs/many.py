"""Many covariates, whose products make one large pool, and whose index is partly noise."""

from dataclasses import replace

import numpy as np

from designs.parts import Arguments, Array, Rng
from designs.shapes import Design, base, dummies, lognormal, normal_noise, one_factor, skewed_noise

CROWDED = Design(n=400, q=30)


def fanning(rng: Rng, x: Array) -> Array:
    return normal_noise(rng, x) * np.exp(0.5 * base(x))


def weights_by_index(rng: Rng) -> Arguments:
    arguments = CROWDED.draw(rng)
    return arguments | {"weights": np.exp(0.7 * base(arguments["data"][["x1", "x2"]].to_numpy()))}


def overdispersed(rng: Rng) -> Arguments:
    data = CROWDED.draw(rng)["data"]
    mean = np.exp(1.5 + 0.6 * base(data[["x1", "x2"]].to_numpy()))
    data["y"] = rng.poisson(mean * rng.gamma(2, 0.5, len(data)))
    return {"model": "y ~ .", "data": data, "family": "poisson"}


MANY = {
    "null_300x60": Design(n=300, q=60),
    "null_600x100": Design(n=600, q=100),
    "null_3000x60": Design(n=3000, q=60, covariates=one_factor),
    "null_fanning": Design(n=600, q=60, noise=fanning),
    "null_fanning_weak": replace(CROWDED, noise=fanning, slope=0.3),
    "null_fanning_clusters": replace(CROWDED, noise=fanning, clusters=50),
    "null_fanning_quantile": replace(CROWDED, noise=fanning, family="quantile"),
    "null_leverage_skewed": Design(n=600, q=60, covariates=lognormal, noise=skewed_noise),
    "null_dummies": Design(n=600, q=60, covariates=dummies, noise=skewed_noise),
    "null_clusters": Design(n=600, q=60, clusters=50),
    "null_logit": Design(family="logit", n=800, q=60),
    "null_counts": Design(family="poisson", n=600, q=60, slope=0.5),
    "fanning_link": replace(
        CROWDED, departure=lambda x: -0.2 * base(x) ** 2, culprit=(), noise=fanning
    ),
    "square": Design(lambda x: 0.18 * x[:, 8] ** 2, ("x9",), n=600, q=60),
    "product": Design(lambda x: 0.2 * x[:, 7] * x[:, 81], ("x8", "x82"), n=1000, q=100),
    "step": Design(lambda x: 0.38 * (x[:, 30] > 0.3), ("x31",), n=3000, q=60),
    "all_products": Design(lambda x: 0.1 * np.sum(x[:, :30] * x[:, 30:], axis=1), n=1000, q=60),
    "logit_square": Design(lambda x: 0.38 * x[:, 8] ** 2, ("x9",), family="logit", n=800, q=60),
    "clustered_square": Design(lambda x: 0.28 * x[:, 8] ** 2, ("x9",), n=600, q=60, clusters=50),
}
DESIGNS = {name: design.draw for name, design in MANY.items()}
DESIGNS |= {"null_weights_by_index": weights_by_index, "null_overdispersed": overdispersed}
CULPRITS = {name: d.culprit for name, d in MANY.items() if d.culprit is not None}
