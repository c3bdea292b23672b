"""Adaptive Gauss-Hermite quadrature, for one grouping. Laplace's approximation is biased in small
groups, and with many groups a test would find that bias."""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from misspec.models.mixed.laplace import DISPERSION_STEP, Laplace, Slopes, nudged
from misspec.numerics.arrays import Floats

# Each dimension has so many nodes, by the number of a level's effects.
NODES = {1: 17, 2: 7, 3: 4}


class Quadrature:
    def __init__(self, around: Laplace) -> None:
        layout, law, k = around.layout, around.law, around.layout.width
        points, masses = np.polynomial.hermite_e.hermegauss(NODES[k])
        nodes = np.array(list(product(points, repeat=k)))
        log_masses = np.log(list(product(masses / masses.sum(), repeat=k))).sum(axis=1)
        # Nodes × levels × k.
        steps = np.einsum("gab,nb->nga", np.linalg.cholesky(around.hessian.inverse), nodes)
        effects, codes = around.mode.reshape(-1, k) + steps, layout.codes
        index = around.fixed + np.array([around.on_rows(own.ravel()) for own in effects])
        heights = np.array([np.bincount(codes, own) for own in law.log_density(index)])
        heights += (log_masses + np.sum(nodes**2, axis=1) / 2)[:, None] - np.sum(
            effects**2, axis=2
        ) / 2
        totals = logsumexp(heights, axis=0)
        posterior = np.exp(heights - totals)[:, codes]
        scores = posterior * law.score(index)
        by_place = sum(
            score[:, None] * own[codes] for score, own in zip(scores, effects, strict=True)
        )
        others = nudged(law) if law.dispersion_name else ()
        below, above = [np.sum(posterior * one.log_density(index)) for one in others] or (0, 0)
        change = float(above - below) / 2 / DISPERSION_STEP
        self.slopes = Slopes(scores.sum(axis=0), layout.raw.T @ by_place, change)
        by_level = around.hessian.by_level - 2 * totals
        self.losses: Floats = (by_level / np.bincount(codes))[codes]
