"""As `family_designs`, for models with several residuals, smooths, pipelines or wide data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from misspec.numerics.arrays import Floats

Rng = np.random.Generator
Arguments = dict[str, Any]
# The wide designs have so many covariates for each row.
WIDTH = 1.1


def index_of(data: pd.DataFrame) -> Floats:
    return 0.2 + 0.6 * data["x1"].to_numpy() - 0.4 * data["x2"].to_numpy()


def _ordered(rng: Rng, data: pd.DataFrame, bend: Floats, link: str) -> Arguments:
    size, noise = (0.36, rng.logistic) if link == "logit" else (0.22, rng.normal)
    y = np.digitize(index_of(data) + size * bend + noise(size=len(data)), [-0.7, 0.2, 1.2])
    return {"data": data.assign(y=y), "family": f"ordered_{link}"}


def _multinomial(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    utility = np.c_[0 * bend, index_of(data) + 0.5 * bend, 0.5 * data["x2"]]
    y = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    return {"data": data.assign(y=y), "family": "multinomial"}


def _inflated(rng: Rng, data: pd.DataFrame, bend: Floats, family: str) -> Arguments:
    is_mixed = family == "zinb"
    mean = np.exp(1 + 0.5 * index_of(data) + (0.2 if is_mixed else 0.13) * bend)
    y = rng.poisson(mean * (rng.gamma(4, 0.25, len(data)) if is_mixed else 1))
    return {"data": data.assign(y=y * (rng.random(len(data)) > 0.3)), "family": family}


def _hurdle(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    mean = np.exp(0.8 + 0.5 * index_of(data) + 0.15 * bend)
    # A Poisson count, given that its first event came within the unit of time.
    first = -np.log1p(rng.random(len(data)) * np.expm1(-mean))
    y = (1 + rng.poisson(mean - first)) * (rng.random(len(data)) < 0.7)
    return {"data": data.assign(y=y), "family": "hurdle"}


def _beta(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    mean = expit(index_of(data) + 0.14 * bend)
    y = rng.beta(10 * mean, 10 * (1 - mean)).clip(1e-12, 1 - 1e-12)
    return {"data": data.assign(y=y), "family": "beta"}


def _tweedie(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    root = np.exp((index_of(data) + 0.2 * bend) / 2)
    return {"data": data.assign(y=rng.gamma(rng.poisson(2 * root), root / 2)), "family": "tweedie"}


def _cox(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    event = rng.exponential(np.exp(-index_of(data) - 0.25 * bend))
    lost = rng.exponential(2, len(data))
    return {
        "model": f"Surv(y, event) ~ {' + '.join(data.columns)}",
        "data": data.assign(y=np.minimum(event, lost), event=1.0 * (event < lost)),
        "family": "cox",
    }


def _additive(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    from statsmodels.gam.api import BSplines, GLMGam

    data = data.assign(x1=rng.uniform(-1.7, 1.7, len(data)))
    y = index_of(data) + np.sin(2 * data["x1"]) + 0.2 * bend + rng.standard_normal(len(data))
    formula, smooth = f"y ~ {' + '.join(data.columns[1:])}", BSplines(data[["x1"]], [10], [3])
    return {
        "model": GLMGam.from_formula(formula, data.assign(y=y), smoother=smooth, alpha=[1.0]).fit()
    }


def _pipeline(rng: Rng, data: pd.DataFrame, bend: Floats) -> Arguments:
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    y = rng.random(len(data)) < expit(index_of(data) + 0.45 * bend)
    fit = make_pipeline(StandardScaler(), LogisticRegression()).fit(data, y)
    return {"model": fit, "data": data, "y": y}


def _wide(rng: Rng, data: pd.DataFrame, bend: Floats, family: str, estimator: str) -> Arguments:
    rows = len(data)
    idle = pd.DataFrame(rng.standard_normal((rows, int(WIDTH * rows)))).add_prefix("z")
    index = 2 * index_of(data)
    if family == "logit":
        y = 1.0 * (rng.logistic(size=rows) < index + 0.6 * bend)
    else:
        y = index + 0.22 * bend + rng.standard_normal(rows)
    data = pd.concat([data.assign(y=y), idle], axis=1)
    return {"model": "y ~ .", "data": data, "family": family, "estimator": estimator}


CLASSES: dict[str, Callable[..., Arguments]] = {
    **{f"ordered_{link}": partial(_ordered, link=link) for link in ("logit", "probit")},
    "multinomial": _multinomial,
    **{family: partial(_inflated, family=family) for family in ("zip", "zinb")},
    "hurdle": _hurdle,
    "beta": _beta,
    "tweedie": _tweedie,
    "cox": _cox,
    "additive": _additive,
    "pipeline": _pipeline,
    **{
        f"wide_{estimator}{suffix}": partial(_wide, family=family, estimator=estimator)
        for family, suffix in (("gaussian", ""), ("logit", "_logit"))
        for estimator in ("lasso", "ridge", "elasticnet")
    },
}
