"""The working covariance of a mixed model, a GEE or a regression with autoregressive errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

from misspec.models.whitened import Precision, by_group
from misspec.numerics.arrays import Floats

# A GEE's covariance is a full matrix for each group. Above this, independence stands in for it.
LARGEST_GROUP = 1000


def _mixed(result: Any) -> Precision:
    model = result.model
    sizes, vectors = np.linalg.eigh(np.atleast_2d(np.asarray(result.cov_re)))
    root = vectors * np.sqrt(sizes.clip(min=0))

    def solve(group: int, values: Floats) -> Floats:
        """V is σ² (I + ZZᵀ), with Z scaled by the random effects' roots; Woodbury inverts it."""
        parts = [model.exog_re_li[group] @ root] if model.k_re else []
        for matrices, variance in zip(model.exog_vc.mats, result.vcomp, strict=True):
            own = matrices[group]
            parts.append(
                np.sqrt(variance) * (own.toarray() if hasattr(own, "toarray") else np.asarray(own))
            )
        z = np.hstack(parts) / np.sqrt(result.scale)
        return values - z @ np.linalg.solve(np.eye(z.shape[1]) + z.T @ z, z.T @ values)

    return by_group([np.asarray(model.row_indices[g]) for g in model.group_labels], solve)


def _gee(result: Any) -> Precision:
    model, means = result.model, np.asarray(result.fittedvalues)
    groups = [np.asarray(model.group_indices[label]) for label in model.group_labels]

    def solve(group: int, values: Floats) -> Floats:
        if len(values) > LARGEST_GROUP:
            return values
        matrix = np.atleast_2d(model.cov_struct.covariance_matrix(means[groups[group]], group)[0])
        root = np.sqrt(matrix.diagonal())
        return np.linalg.lstsq(matrix / root / root[:, None], values)[0]

    return by_group(groups, solve)


def _autoregressive(result: Any) -> Precision:
    weights = np.append(1, -np.atleast_1d(result.model.rho))

    def precision(values: Floats) -> Floats:
        filtered = lfilter(weights, [1], values, axis=0)
        filtered[: len(weights) - 1] = 0
        return lfilter(weights, [1], filtered[::-1], axis=0)[::-1].copy()

    return precision


PRECISIONS: dict[str, Callable[[Any], Precision]] = {
    "MixedLM": _mixed,
    "GEE": _gee,
    "GLSAR": _autoregressive,
}
