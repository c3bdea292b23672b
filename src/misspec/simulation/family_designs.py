"""One true and one misspecified design for each model family. The departure is a square in x2."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from misspec.intake.custom import MomentModel, NonlinearModel
from misspec.numerics.arrays import Floats
from misspec.simulation.class_designs import CLASSES, Arguments, Rng, index_of

CLUSTER_ROWS = 8


def draw_family_design(name: str, rng: Rng, n: int, q: int) -> Arguments:
    """Arguments for `spec_test`."""
    family, _, state = name.rpartition("_")
    data = pd.DataFrame({f"x{j + 1}": rng.standard_normal(n) for j in range(max(q, 2))})
    bend = data["x2"].to_numpy() ** 2 - 1 if state == "departure" else np.zeros(n)
    return {"model": f"y ~ {' + '.join(data.columns)}", **_FAMILIES[family](rng, data, bend)}


def _ols(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    noise = rng.standard_normal(len(data)) * np.exp(0.3 * data["x1"])
    return {"data": data.assign(y=index_of(data) + 0.2 * bend + noise)}


def _wls(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    weights = rng.lognormal(0, 0.7, len(data))
    y = index_of(data) + 0.15 * bend + rng.standard_normal(len(data)) / np.sqrt(weights)
    return {"data": data.assign(y=y), "weights": weights}


def _binary(family: str, link: Callable[[Floats], Floats], size: float) -> Callable[..., Arguments]:
    def draw(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
        y = rng.random(len(data)) < link(index_of(data) + size * bend)
        return {"data": data.assign(y=y), "family": family}

    return draw


def _binomial(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    trials = rng.integers(1, 12, len(data))
    y = rng.binomial(trials, expit(index_of(data) + 0.16 * bend)) / trials
    return {"data": data.assign(y=y), "family": "binomial", "weights": trials}


def _poisson(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    exposure = rng.uniform(0.5, 3, len(data))
    y = rng.poisson(exposure * np.exp(index_of(data) + 0.1 * bend))
    return {"data": data.assign(y=y), "family": "poisson", "exposure": exposure}


def _negbin(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    y = rng.poisson(np.exp(index_of(data) + 0.2 * bend) * rng.gamma(2, 0.5, len(data)))
    return {"data": data.assign(y=y), "family": "negbin"}


def _gamma(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    y = np.exp(index_of(data) + 0.12 * bend) * rng.gamma(3, 1 / 3, len(data))
    return {"data": data.assign(y=y), "family": "gamma"}


def _quantile(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    noise = (rng.standard_normal(len(data)) - 0.6745) * np.exp(0.3 * data["x1"])
    y = index_of(data) + 0.25 * bend + noise
    return {"data": data.assign(y=y), "family": "quantile", "quantile": 0.75}


def _iv(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    exogenous = " + ".join(data.columns)
    z1, z2, shared, first, second = rng.standard_normal((5, len(data)))
    price = 0.7 * z1 + 0.5 * z2 + 0.7 * (shared + first)
    y = index_of(data) - price + 0.2 * bend + 0.7 * (shared + second)
    model = f"y ~ price + {exogenous} | z1 + z2 + {exogenous}"
    return {"model": model, "data": data.assign(y=y, price=price, z1=z1, z2=z2)}


def _nls(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    def mean(theta: Floats, rows: pd.DataFrame) -> Floats:
        return (
            theta[0] * np.exp(theta[1] * rows["x1"].to_numpy()) + theta[2] * rows["x2"].to_numpy()
        )

    y = mean(np.array([2, 0.4, -0.4]), data) + 0.2 * bend + rng.standard_normal(len(data))
    model = NonlinearModel(mean, outcome="y", covariates=list(data.columns), start=[1, 0.1, 0])
    return {"model": model, "data": data.assign(y=y)}


def _treatment(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    """A randomised trial, and the claim that the effect is linear in x1."""

    def residual(theta: Floats, rows: pd.DataFrame) -> Floats:
        effect = 2 * rows["y"].to_numpy() * (2 * rows["treated"].to_numpy() - 1)
        return effect - theta[0] - theta[1] * rows["x1"].to_numpy()

    treated = (rng.random(len(data)) < 0.5).astype(float)
    y = treated * (0.5 + 0.5 * data["x1"] + 0.5 * bend) + rng.standard_normal(len(data))
    slope, level = np.polyfit(data["x1"], 2 * y * (2 * treated - 1), 1)
    model = MomentModel(
        residual, theta=[level, slope], covariates=list(data.columns), uses=["y", "treated"]
    )
    return {"model": model, "data": data.assign(y=y, treated=treated)}


def _clustered(is_binary: bool) -> Callable[..., Arguments]:
    def draw(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
        groups = len(data) // CLUSTER_ROWS
        cluster = rng.integers(groups, size=len(data))
        data = data.assign(x1=rng.standard_normal(groups)[cluster])
        noise = np.sqrt(0.5) * (
            rng.standard_normal(groups)[cluster] + rng.standard_normal(len(data))
        )
        if not is_binary:
            return {"data": data.assign(y=index_of(data) + 0.2 * bend + noise), "cluster": cluster}
        # A Gaussian copula correlates the outcomes and leaves each one's logit exact.
        y = ndtr(noise) < expit(index_of(data) + 0.45 * bend)
        return {"data": data.assign(y=y), "cluster": cluster, "family": "logit"}

    return draw


_FAMILIES: dict[str, Callable[..., Arguments]] = {
    "ols": _ols,
    "wls": _wls,
    "lasso": lambda *drawn: {**_ols(*drawn), "estimator": "lasso"},
    "logit": _binary("logit", expit, 0.45),
    "probit": _binary("probit", ndtr, 0.3),
    "binomial": _binomial,
    "poisson": _poisson,
    "negbin": _negbin,
    "gamma": _gamma,
    "quantile": _quantile,
    "iv": _iv,
    "nls": _nls,
    "treatment": _treatment,
    "clustered_ols": _clustered(False),
    "clustered_logit": _clustered(True),
    **CLASSES,
}
