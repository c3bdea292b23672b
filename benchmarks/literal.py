"""The paper's algorithms, transcribed literally: a dense projector, one loop pass per draw.

The tests check the library against this, and `speed.py` times it. It imports nothing of misspec.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist
from sklearn.svm import NuSVC, OneClassSVM

Array = Any


def projector(g: Array) -> Array:
    return np.eye(len(g)) - g @ np.linalg.solve(g.T @ g, g.T)


def kernel(left: Array, right: Array, sigma: float) -> Array:
    return np.exp(-cdist(left, right, "sqeuclidean") / sigma)


def multipliers(kind: str, rng: np.random.Generator, n: int, draws: int) -> Iterable[Array]:
    root = np.sqrt(5)
    for _ in range(draws):
        if kind == "normal":
            yield rng.standard_normal(n)
        elif kind == "mammen":
            yield np.where(rng.random(n) < (1 + root) / (2 * root), (1 - root) / 2, (1 + root) / 2)
        else:
            yield np.where(rng.random(n) < 0.5, -1.0, 1.0)


def learn(method: str, x: Array, g: Array, y: Array, fitted: Array) -> tuple[Array, Array, float]:
    """Algorithms 1 and 2, on the training rows: support points, η and σ."""
    sigma = float(np.median(pdist(x)))
    if method == "nusvm":
        pi = projector(g)
        z, x = np.concatenate([pi @ y, pi @ fitted]), np.vstack([x, x])
        machine, labels = NuSVC(kernel="precomputed", nu=0.5), np.repeat([1, -1], len(y))
    else:
        z = projector(g) @ (y - fitted)
        machine, labels = OneClassSVM(kernel="precomputed", nu=0.5), None
    z = z + np.abs(z).max() + 0.1
    machine.fit(np.outer(z, z) * kernel(x, x, sigma), labels)
    return x[machine.support_], machine.dual_coef_[0] * z[machine.support_], sigma


@dataclass(frozen=True)
class SvmNumbers:
    paper_chi_square: float
    projected_chi_square: float
    root_n_mean: float
    draws: Array


def svm_test(k: Array, eta: Array, g: Array, residual: Array, vs: Iterable[Array]) -> SvmNumbers:
    """Section 4 and Algorithm 3, on the test rows; `k` is test rows × support points."""
    n, pi = len(residual), projector(g)
    projected = pi @ residual
    mu = eta @ (k.T @ projected) / n
    paper = np.sum((projected * (k @ eta) - mu) ** 2) / (n - 1)
    corrected = np.sum((projected * (pi.T @ k @ eta) - mu) ** 2) / (n - 1)
    draws = [eta @ (k.T @ (pi @ (projected * v))) / np.sqrt(n) for v in vs]
    return SvmNumbers(n * mu**2 / paper, n * mu**2 / corrected, abs(np.sqrt(n) * mu), np.abs(draws))


def quadratic_test(
    method: str, x: Array, g: Array, y: Array, vs: Iterable[Array]
) -> tuple[float, Array]:
    """For a linear model with design `g`: the statistic and its draws."""
    n = len(y)
    k = kernel(x, x, 2.0 if method == "icm" else float(np.median(pdist(x))))
    fitted = g @ np.linalg.lstsq(g, y)[0]
    residual = y - fitted
    pi = projector(g) if method == "gp" else None
    draws = []
    for v in vs:
        drawn = residual * v
        if method == "gp":
            drawn = pi @ drawn
        elif method == "icm":
            outcome = fitted + drawn
            drawn = outcome - g @ np.linalg.solve(g.T @ g, g.T @ outcome)
        draws.append(drawn @ k @ drawn / n)
    return float(residual @ k @ residual / n), np.array(draws)


def pvalue(method: str, x: Array, y: Array, draws: int, rng: np.random.Generator) -> float:
    """A whole test of a linear model without an intercept, as in the paper's simulations."""
    if method in ("nusvm", "ocsvm"):
        train, test = np.split(rng.permutation(len(y)), [len(y) // 10])
        theta = np.linalg.lstsq(x[train], y[train])[0]
        support, eta, sigma = learn(method, x[train], x[train], y[train], x[train] @ theta)
        vs = multipliers("rademacher", rng, len(test), draws)
        numbers = svm_test(
            kernel(x[test], support, sigma), eta, x[test], y[test] - x[test] @ theta, vs
        )
        statistic, drawn = numbers.root_n_mean, numbers.draws
    else:
        vs = multipliers("normal" if method == "kcm" else "mammen", rng, len(y), draws)
        statistic, drawn = quadratic_test(method, x, x, y, vs)
    return float((np.sum(drawn >= statistic) + 1) / (draws + 1))
