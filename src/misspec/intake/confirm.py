"""Confirming that what we hold is the user's model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, Unconfirmed
from misspec.intake.record import Record
from misspec.intake.remarks import described, remarked
from misspec.intake.rows import Roles
from misspec.models.base import Model
from misspec.models.linear import LinearModel
from misspec.models.regression import IndexModel
from misspec.models.system import LikelihoodModel
from misspec.models.whitened import WhitenedModel
from misspec.models.wide import WideModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows, take

# A θ within this many squared standard errors of our own estimate serves as it is.
CONVERGED_GAP = 0.01
# No exact solver leaves this much, so the data are not the ones that it saw.
PARTED_GAP = 1.0
MISMATCH_T = 3
# Packages stop demeaning at about 1e-6, and their Poisson iterations sooner.
RESIDUAL_TOLERANCE = 2e-3
OTHER_ROWS = "θ was estimated again, on the rows and weights given, and without any penalty."
NOT_KEPT = "If the fit had a sample_weight, an offset or an exposure, pass that here too."
ESTIMATED_AGAIN = "θ was estimated again: the fit had not converged, or solves other equations."


def confirmed(model: Any, record: Record, rows: Rows, given: Roles, is_whole: bool) -> Model:
    """The model with the user's θ, if that solves its equations. `rows` are the fitted rows that
    it has, and `given` the roles that the user has added."""
    estimate, fitted = record.estimate, take(record.estimate.fitted, rows)
    if estimate.rows and (found := len(record.rows.positions)) < min(
        estimate.rows, record.rows.total
    ):
        raise Unconfirmed(
            f"The fit had {estimate.rows:,} rows, but only {found:,} of these are complete. "
            "Pass the data as they were fitted, with any gaps filled."
        )
    # A package that keeps no data keeps no weights either, so the user passes them again.
    is_reweighted = record.keeps_data and given.weights is not None
    if isinstance(model, LikelihoodModel):
        is_comparable = is_whole and given.weights is None and not estimate.is_penalised
        return _by_likelihood(model, estimate.theta, is_comparable and estimate.log_likelihood)
    if isinstance(model, WideModel):
        return model
    if estimate.theta is None:
        if is_whole and not is_reweighted:
            return _by_residuals(model, fitted, record.rows.positions[rows])
        return remarked(model, [OTHER_ROWS])
    theta = estimate.theta[: len(model.names)]
    if estimate.precision is not None:
        if is_reweighted or not is_whole:
            raise InputError(
                "A fit with a working covariance cannot be tested under other `weights`, or "
                "without some rows: `cluster`, `time` and `extra` need a value in each."
            )
        return WhitenedModel(
            model.sample, model.about, model, estimate.precision, given_theta=theta
        )
    # statsmodels' pseudo-inverse loses columns of very different scale.
    sizes = np.maximum(record.design.max(), -record.design.min()).to_numpy(dtype=float)
    is_uneven = sizes.max() > 1e8 * sizes[sizes > 0].min(initial=np.inf)
    if is_uneven and estimate.is_exact and not estimate.is_penalised:
        return model
    if fitted is not None and given.offset is None and given.exposure is None:
        ours = model.outcome - model.moments(theta).residual
        _require(np.allclose(ours, fitted, 1e-6, 1e-6 * fitted.std() + 1e-300), "fitted values")
    if not record.keeps_data:
        _refuse_mismatch(model, theta)
    if estimate.smooths:
        model = described(replace(model, given_theta=theta), smooths=estimate.smooths)
        return model if record.keeps_data else remarked(model, [NOT_KEPT])
    if is_reweighted or (estimate.is_penalised and not isinstance(model, LinearModel)):
        return remarked(model, [OTHER_ROWS])
    if estimate.is_penalised:
        return replace(model, given_theta=theta)
    with np.errstate(all="ignore"):
        gap = model.estimation_gap(theta)
    if gap <= CONVERGED_GAP:
        # Least squares has one answer, and solving it again only repairs rounding.
        return model if model.traits.is_linear else replace(model, given_theta=theta)
    if estimate.is_exact and is_whole and gap > PARTED_GAP:
        raise Unconfirmed(
            "The fit's coefficients are not the estimates for the data that it holds. If the data "
            "were changed or sorted in place after the fit, fit again. Constraints are unsupported."
        )
    note = ESTIMATED_AGAIN if record.keeps_data else f"θ was estimated again. {NOT_KEPT}"
    return remarked(model, [note if is_whole else OTHER_ROWS])


def _require(is_same: Any, what: str) -> None:
    if not is_same:
        raise Unconfirmed(
            f"The fit's data and options do not reproduce its own {what}. Either the data "
            "changed after the fit, or it uses an option that misspec does not know."
        )


def _by_residuals(model: Any, fitted: Floats, rows: Ints) -> Model:
    """Absorbing drops rows that are alone in their level, so the rows are matched by position."""
    ours = model.moments(model.estimate(ALL_ROWS)).residual
    theirs = pd.Series(fitted, rows).groupby(level=0).first().loc[model.sample.row]
    gap = model.outcome - ours - theirs.to_numpy()
    _require(np.linalg.norm(gap) <= RESIDUAL_TOLERANCE * np.linalg.norm(ours) + 1e-9, "residuals")
    return model


def _by_likelihood(model: LikelihoodModel, theta: Any, theirs: float | None) -> Model:
    """Start from the user's θ, if our log-likelihood there is the package's own."""
    if not theirs:
        return remarked(model, [OTHER_ROWS])
    if not np.isfinite(theirs):
        return remarked(model, [ESTIMATED_AGAIN])
    with np.errstate(all="ignore"):
        is_same = len(theta) == len(model.names)
        is_same = is_same and bool(np.isclose(model.package_log_likelihood(theta), theirs))
        _require(is_same, "log-likelihood")
        gap = model.scoring_step(theta)[1]
    return remarked(replace(model, start=theta), [ESTIMATED_AGAIN] if gap > CONVERGED_GAP else [])


def _refuse_mismatch(model: IndexModel, theta: Floats) -> None:
    """On the rows that it saw, a fit's outcome rises one for one with its prediction, or faster
    under a penalty. That fails if X or y has since been sorted, scaled or swapped."""
    with np.errstate(all="ignore"):
        moments = model.moments(theta)
        fitted = moments.outcome - moments.residual
        fitted = fitted - fitted.mean()
        terms = fitted * (moments.residual - moments.residual.mean())
        is_clear = terms.sum() < -MISMATCH_T * np.linalg.norm(terms - terms.mean())
        if not np.isfinite(terms).all() or (is_clear and terms.sum() < -0.5 * fitted @ fitted):
            raise Unconfirmed(
                "The estimator predicts this y poorly from this X, so they do not line up with "
                "the data that it was fitted on. Was one of them sorted or changed?"
            )
