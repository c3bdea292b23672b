"""The adaptive test's scores, draws and statistic, as docs/method.md states them.

It is slow, dense and in double precision, and imports nothing of misspec. The tests check every
fast path against it. The directions, their priors and the random numbers are its inputs.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

Array = Any
PILOT = slice(1, 101)
# Each is a function of u = (feature - centre) * rate, in the order of the stored kinds.
SHAPES: list[Any] = [
    np.ones_like,
    lambda u: u,
    lambda u: u**2,
    lambda u: u**2 * u,
    lambda u: np.log(np.maximum(u, 1e-6)),
    lambda u: np.maximum(u, 0),
    lambda u: 1.0 * (u > 0),
    lambda u: np.clip(u, 0, 1),
    lambda u: np.exp(-(u**2)),
    np.sin,
    np.tanh,
    lambda u: np.sign(u) - np.tanh(u),
]


def unfitted(leverage: Array) -> Array:
    return 1 - np.minimum(leverage, 0.999)


class Projector:
    """Equation 4. `g` is the gradient, `z` any instruments, and `effects` each factor's dummies."""

    def __init__(self, g: Array, z: Array = None, effects: Array = ()) -> None:
        dummies = np.hstack([np.empty((len(g), 0)), *effects])
        dummies /= np.linalg.norm(dummies, axis=0)
        # One factor's dummies are orthogonal already.
        self.effects = linalg.orth(dummies) if len(effects) > 1 else dummies
        self.g = self._span(g)
        exogenous = self.g if z is None else self._span(z)
        self.q = linalg.orth(exogenous @ (exogenous.T @ self.g))

    def _within(self, values: Array) -> Array:
        return values - self.effects @ (self.effects.T @ values)

    def _span(self, columns: Array) -> Array:
        within = self._within(columns / (np.linalg.norm(columns, axis=0) + 1e-300))
        return linalg.orth(within, rcond=1e-9)

    def direction(self, w: Array) -> Array:
        return self._within(w) - self.q @ np.linalg.solve(self.g.T @ self.q, self.g.T @ w)

    def residual(self, e: Array) -> Array:
        return self._within(e) - self.g @ np.linalg.solve(self.q.T @ self.g, self.q.T @ e)


class PartialProjector(Projector):
    """One equation of several has residuals with covariance M = I - ggᵀ, and Π is its root."""

    def __init__(self, g: Array) -> None:
        self.u, sizes, _ = np.linalg.svd(g, full_matrices=False)
        self.m = np.where(1 - sizes**2 > 1e-7, 1 - sizes**2, 0)
        self.q = self.u[:, self.m == 0]
        self.g = g

    def direction(self, w: Array) -> Array:
        return w - (self.u * (1 - np.sqrt(self.m))) @ (self.u.T @ w)

    def residual(self, e: Array) -> Array:
        return e - self.q @ (self.q.T @ e)


def leverage_corrected(e: Array, q: Array, cluster: Array = None) -> Array:
    """Equation 6: HC2, or CR2 by cluster."""
    if cluster is None:
        return e / np.sqrt(unfitted(np.sum(q**2, axis=1)))
    corrected = e.copy()
    for rows in (cluster == code for code in np.unique(cluster)):
        leverage, vectors = np.linalg.eigh(q[rows] @ q[rows].T)
        corrected[rows] = vectors @ (vectors.T @ e[rows] / np.sqrt(unfitted(leverage)))
    return corrected


def shortfall_share(e: Array, scale: Array, has_link: bool) -> float:
    """The c of equation 8, for corrected residuals of independent rows."""
    e = e / np.sqrt(np.average(e**2, weights=scale**2))
    share = np.interp(np.average(e**3, weights=scale**2) ** 2, [0, 4], [0.15, 0.4])
    carriers = np.sum(scale**2 * e**2) ** 2 / np.sum(scale**4 * e**4)
    return float(share if has_link else share * carriers / (carriers + 12))


def by_unit(unit: Array, e: Array) -> Array:
    """Units × rows, with each residual in its unit."""
    return sparse.csr_array((e, (unit, np.arange(len(e)))))


def restoring_sizes(pieces: Array, q: Array, signs: Array) -> Array:
    """The k of equation 8, for each draw."""
    total, inside = np.sum(pieces.data**2), pieces @ q
    return np.sqrt((total - np.sum(inside**2)) / (total - np.sum((inside.T @ signs) ** 2, axis=0)))


def wild_scores(
    score: Array, terms: Array, own: Array, pooled: Array, multipliers: Array, share: float
) -> Array:
    """Equations 7 and 8, as directions × (the data, then the draws).

    `terms` is units × directions, and `own` is their sandwich variance.
    """
    variance = own / 3 + 2 * pooled / 3
    wanted = own + share * np.clip(pooled - own, 0, 100 * own)
    drawn = multipliers.T @ terms * np.sqrt(wanted / np.sum(terms**2, axis=0))
    return (np.vstack([score, drawn]) / np.sqrt(variance)).T


def parametric_scores(e: Array, w: Array, leverage: Array, scale: Array, drawn: Array) -> Array:
    """Equation 9. `drawn` is rows × draws, the Pearson residuals of outcomes from the model."""
    pooled = np.average(1 / unfitted(leverage), weights=scale**2) * np.sum(w**2, axis=0)
    corrected = np.column_stack([e, drawn]) / np.sqrt(unfitted(leverage))[:, None]
    variance = (w**2).T @ corrected**2 / 3 + 2 * pooled[:, None] / 3
    return w.T @ np.column_stack([e, corrected[:, 1:]]) / np.sqrt(variance)


@dataclass(frozen=True)
class Part:
    """Some directions' squared scores, summed. A hypothesis has one part, or two."""

    total: Array
    count: int
    is_pool: bool = False


def log_bayes_factor(part: Part, signal: float) -> Array:
    """Equations 10 and 11. A pool's mean and degrees come from the pilot draws."""
    mean = degrees = part.count
    if part.is_pool:
        mean = part.total[PILOT].mean()
        degrees = np.clip(2 * mean**2 / part.total[PILOT].var(), 1, part.count)
    g = signal * (2 + np.sqrt(degrees)) / (3 * degrees)
    return -degrees / 2 * np.log1p(g) + g / (1 + g) / 2 * part.total * degrees / mean


def statistic(hypotheses: list[tuple[float, list[Part]]], information: float) -> Array:
    """Equations 12 and 13, for the data and then for each draw. A hypothesis has a prior."""
    logs = [
        np.log(prior)
        + min(40 / information, 1) * np.log(prior / 0.1)
        + sum(log_bayes_factor(part, 15 / len(parts)) for part in parts)
        for prior, parts in hypotheses
    ]
    return logsumexp(logs, axis=0)


def pvalue(statistics: Array) -> float:
    """Equation 14. The pilot draws take no part."""
    draws = statistics[PILOT.stop :]
    return float((1 + np.sum(draws >= statistics[0])) / (1 + len(draws)))
