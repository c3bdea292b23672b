"""Weak instruments bias two-stage least squares, and its residuals then follow the instruments. So
the test is made at the LIML estimate, in the manner of Anderson and Rubin."""

from dataclasses import replace
from typing import Any

import numpy as np

from misspec.models.fit import Fit
from misspec.numerics.projection import RANK_TOLERANCE, orthonormalize, scale_rows

# Staiger and Stock's rule of thumb.
WEAK_FIRST_STAGE_F = 10


def at_liml_if_weak(model: Any, fit: Fit) -> Fit:
    moments, root = fit.moments, fit.sample.root_weights
    if not fit.traits.is_instrumented or moments.instruments is None:
        return fit
    # This takes out any absorbed effects, and nothing else.
    within = replace(moments, gradient=moments.gradient[:, :0], instruments=None).projection(root)
    columns, instruments = (
        within.of_direction(scale_rows(matrix, root))
        for matrix in (moments.gradient, moments.instruments)
    )
    is_left = [
        np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(whole, axis=0)
        for left, whole in ((columns, moments.gradient), (instruments, moments.instruments))
    ]
    regressors, transform = orthonormalize(columns * is_left[0])
    instruments = orthonormalize(instruments * is_left[1])[0]
    cosines = np.linalg.svd(instruments.T @ regressors, compute_uv=False)
    rows, count = instruments.shape
    if (exogenous := int(np.sum(cosines > 1 - RANK_TOLERANCE))) == len(cosines):
        return fit
    strength = cosines[-1] ** 2 / (1 - cosines[-1] ** 2) * (rows - count) / (count - exogenous)
    if strength >= WEAK_FIRST_STAGE_F:
        return fit
    # LIML's residual is the combination of residual and regressors that is least in the
    # instruments' span.
    residual = scale_rows(moments.residual, root)
    both, mixing = orthonormalize(np.column_stack([residual, regressors]))
    weights = mixing @ np.linalg.svd(instruments.T @ both)[2][-1]
    inside = weights[1:] / weights[0]
    theta = np.array([*fit.theta.values()]) - model.design.theta(transform @ inside)
    moved = moments.residual + scale_rows(regressors @ inside, None if root is None else 1 / root)
    # Less their part in the residual, the regressors are independent of it (Kleibergen, 2002).
    left = scale_rows(moved, root)
    left = left - instruments @ (left @ instruments)
    gradient = moments.gradient - np.outer(moved, left @ columns / (left @ left))
    # The first stage's index is mostly its own error, so no shapes of it are tested.
    note = (
        f"The instruments are weak (Cragg-Donald F = {strength:.1f}), so θ is the LIML estimate, "
        "at which the test keeps its size."
    )
    return replace(
        fit,
        moments=replace(moments, residual=moved, gradient=gradient, index=None),
        theta=dict(zip(fit.theta, map(float, theta), strict=True)),
        about=fit.about.remarked([note]),
    )
