"""The paper's data-generating processes."""

from collections.abc import Callable

import numpy as np

from misspec.dependence.table import dependence_of
from misspec.models.base import Model
from misspec.models.covariates import Covariates
from misspec.models.design import Design
from misspec.models.fit import About, Sample
from misspec.models.linear import LassoModel, LinearModel
from misspec.numerics.arrays import Floats

C = 0.25
DEPARTURES: dict[str, Callable[[Floats], Floats]] = {
    "dgp1": np.zeros_like,
    "dgp2": lambda u: C * np.exp(-(u**2)),
    "dgp3": lambda u: 3 * C * np.cos(0.6 * np.pi * u),
    "dgp4": lambda u: 0.5 * C * u**2,
    "dgp5": lambda u: 0.5 * C * np.exp(0.25 * u),
}


def draw_paper_design(name: str, rng: np.random.Generator, n: int, q: int) -> tuple[Floats, Floats]:
    """Covariates and outcome."""
    x, noise = rng.standard_normal((n, q)), rng.standard_normal(n)
    if name in DEPARTURES:
        index = x[:, : max(q // 10, 1)].sum(axis=1)
        return x, index + DEPARTURES[name](index) + noise
    half = q // 2
    x[:, :half] = rng.random((n, half))
    if name != "dgp1star":
        x[:, half:] *= np.sqrt(1 + 0.1 * np.arange(1, q - half + 1))
    size = {"dgp1star": 0, "dgp2star": 1, "dgp3star": n**-0.5}[name]
    # The paper does not give β; with OLS its value does not affect the residuals.
    return x, 1 + x.sum(axis=1) + size * np.linalg.norm(x, axis=1) + noise


def paper_model(name: str, x: Floats, y: Floats, estimator: str = "ols") -> Model:
    """DGP 1 to 5 are fitted without an intercept, and the starred designs with one."""
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    covariates = Covariates.from_columns(dict(zip(names, x.T.copy(), strict=True)))
    sample = Sample(np.arange(len(y)), covariates, dependence_of(len(y)))
    if name in DEPARTURES:
        design = Design(x, names)
    else:
        design = Design(np.column_stack([np.ones(len(y)), x]), ["Intercept", *names])
    if estimator == "lasso":
        return LassoModel(sample, About(name), design, y, None)
    return LinearModel(sample, About(name), design, y, None)
