"""Whether an outcome is better modelled by its logarithm."""

import re

import numpy as np

from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize, scale_rows

ROWS = slice(-5000, None)
# Box and Cox's residual variance on the log scale must fall to this share of the plain one.
CLEARLY_SMALLER = 0.8
LOGGED = re.compile(r"(?<![A-Za-z])(log|ln)(?![a-z])|^(log|ln)", re.IGNORECASE)


def can_be_logged(code: str, values: Floats) -> bool:
    """Positive, not all of one size, and no logarithm already."""
    return bool(values.min() > 0 and values.max() > 1.3 * values.min() and not LOGGED.search(code))


def prefers_logarithm(fit: Fit) -> bool:
    """On either scale, each positive variable may enter by its logarithm too."""
    outcome, name = fit.moments.outcome, fit.about.description.partition("~")[0]
    is_linear = fit.traits.is_linear and not fit.traits.is_instrumented
    if not (is_linear and can_be_logged(name, outcome)):
        return False
    outcome, root = outcome[ROWS], fit.sample.root_weights
    projection, root = fit.moments.projection(root, ROWS), None if root is None else root[ROWS]
    values = (v.values for v in fit.sample.covariates.take(ROWS).variables if v.levels is None)
    logs = np.array([np.log(outcome), outcome, *(np.log(x) for x in values if x.min() > 0)]).T
    if logs.shape[1] > len(outcome) / 4:
        logs = logs[:, :2]
    left = projection.of_direction(scale_rows(logs, root))
    basis = orthonormalize(left[:, 2:])[0]
    logged, plain = np.sum((left[:, :2] - basis @ (basis.T @ left[:, :2])) ** 2, axis=0)
    return bool(logged * np.exp(2 * logs[:, 0].mean()) < CLEARLY_SMALLER * plain)
