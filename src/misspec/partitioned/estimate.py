"""θ from all rows: a start from the sample, and then one pass for each step of Fisher scoring."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc

from misspec.errors import InputError
from misspec.methods.effective_sample import error_powers
from misspec.models.glm import GeneralizedLinearModel
from misspec.models.irls import on_columns, solve
from misspec.numerics.arrays import ALL_ROWS, Floats
from misspec.numerics.projection import independent_columns, leverage_in, scale_rows
from misspec.partitioned.template import Batch, Template
from misspec.tables.store import Arrays

MOST_STEPS = 25
# The next step's squared length, in standard errors, must be expected below this.
TOLERANCE = 1e-4
# With another link than the canonical one, steps are taken to shrink no faster than this.
FASTEST_RATE = 0.05
# No row of the sample moves further on the link's scale in one step.
LARGEST_MOVE = 3.0
# Pieces are compared with each other in so many sets.
PIECE_SETS = 256


@dataclass(frozen=True)
class Estimate:
    theta: Floats
    # The weighted gradient times this has columns that are about orthogonal, with mean square 1.
    whitening: Floats
    steps: int = 0
    is_final: bool = False
    # The last step had this squared length, and moved some row's index this far.
    gain: float = np.inf
    move: float = 0.0

    def stored(self) -> Arrays:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_stored(cls, stored: Arrays) -> Self:
        return cls(**{name: v if v.ndim else v.item() for name, v in stored.items()})

    def basis(self, gradient: Floats, factor: Floats | None) -> Floats:
        basis = gradient @ self.whitening
        return basis if factor is None else np.multiply(basis, factor[:, None], out=basis)


def start(template: Template) -> Estimate:
    model = template.model
    theta = _glm_start(model) if _is_iterated(model) else model.estimate(ALL_ROWS)
    batch = template.sample(theta)
    moments = batch.fit.moments
    gradient = scale_rows(moments.gradient, moments.pearson_factor(batch.root_weights))
    norms = np.sqrt(np.mean(gradient**2, axis=0))
    norms[norms == 0] = 1
    _, sizes, axes = np.linalg.svd(np.linalg.qr(gradient / norms, "r") / np.sqrt(len(gradient)))
    # A direction that the sample lacks may still have rows elsewhere.
    return Estimate(theta, axes.T / np.where(sizes > 1e-9, sizes, 1) / norms[:, None])


def _is_iterated(model: Any) -> bool:
    return isinstance(model, GeneralizedLinearModel) and not model.traits.is_fixed


def _glm_start(model: Any) -> Floats:
    """A rare level may have no event in the sample. So each coefficient gets about one more, among
    rows at the mean outcome."""
    outcome, (basis, transform) = model.outcome, model.design.basis(ALL_ROWS)
    events = min(np.mean(outcome > 0), 1.0 if model.traits.is_unbounded else np.mean(outcome < 1))
    leverage = leverage_in(basis)
    outcome = outcome + (outcome.mean() - outcome) * leverage / (leverage + events)
    root, offset = model.sample.root_weights, 0.0 if model.offset is None else model.offset
    index = solve(
        model.family, outcome, on_columns(basis), 1.0 if root is None else root**2, offset
    ).index
    return model.design.theta(transform @ (basis.T @ (index - offset)))


def gradient_sums(template: Template, estimate: Estimate, batch: Batch) -> Arrays:
    moments, root = batch.fit.moments, batch.root_weights
    factor = moments.pearson_factor(root)
    basis, residual = estimate.basis(moments.gradient, factor), scale_rows(moments.residual, factor)
    scale = scale_rows(np.ones(len(residual)) if moments.slope is None else moments.slope, factor)
    by_piece = np.zeros((PIECE_SETS, 3 + basis.shape[1]))
    own = scale @ residual, np.sum((scale * residual) ** 2), scale @ scale, *(scale @ basis)
    by_piece[batch.piece % PIECE_SETS] = own
    weights, sampled = np.ones(len(residual)) if root is None else root**2, template.model.outcome
    ends = (sampled.min(), sampled.max())
    return {
        "gram": basis.T @ basis,
        "score": residual @ basis,
        "squares": residual @ residual,
        "error_powers": error_powers(batch.fit),
        "group_rows": np.bincount(batch.group, minlength=batch.groups),
        "weights": np.array([weights.sum(), weights @ weights]),
        "extremes": np.array([np.count_nonzero(moments.outcome == end) for end in ends]),
        "by_piece": by_piece,
        "impossible": np.array(len(batch.fit.about.impossible)),
        "impossible.first": np.array(batch.fit.about.impossible),
    }


def whitening_of(gram: Floats, rows: float) -> Floats:
    """T with TᵀGT = I, for columns of mean square near 1. It drops those that add nothing."""
    kept = independent_columns(gram, np.maximum(1e-11 * gram.diagonal(), 1e-13 * rows))
    whitening = np.zeros((len(gram), kept.sum()))
    whitening[kept] = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)])).T
    return whitening


def step(template: Template, before: Estimate, sums: Arrays) -> Estimate:
    model, rows = template.model, sums["group_rows"].sum()
    if not np.isfinite(sums["gram"].sum() + sums["squares"]):
        raise InputError("The fit did not converge: its residuals or gradient are not finite.")
    whitening = whitening_of(sums["gram"], rows)
    inside = sums["score"] @ whitening
    if not len(before.theta):
        return replace(before, steps=1, is_final=True)
    change = before.whitening @ (whitening @ inside)
    gain = float(inside @ inside / (sums["squares"] / rows + 1e-300))
    move = float(np.abs(model.design.matrix @ change).max()) if _is_iterated(model) else 0.0
    # The next step is expected to be this share of the last. Under a canonical link, scoring is
    # Newton's method, which converges quadratically.
    moments = model.moments(before.theta) if _is_iterated(model) else None
    least = 0 if moments is None or np.allclose(moments.slope, moments.variance) else FASTEST_RATE
    rate = max(least, move**2, gain / before.gain if before.steps else 1.0)
    is_final = not _is_iterated(model) or gain * min(rate, 1) < TOLERANCE
    if not is_final and before.steps + 1 == MOST_STEPS:
        raise InputError(f"The fit did not converge in {MOST_STEPS} passes. Simplify the model.")
    theta = before.theta + model.design.theta(change / max(move / LARGEST_MOVE, 1))
    whitening = before.whitening @ whitening * np.sqrt(rows)
    return Estimate(theta, whitening, before.steps + 1, bool(is_final), gain, move)


def between_pieces(sums: Arrays) -> float:
    """The p-value of the pieces' mean residuals being the same, as they would be after the step."""
    used = sums["by_piece"][sums["by_piece"][:, 1] > 0]
    whitening = whitening_of(sums["gram"], sums["group_rows"].sum())
    total, variance, mass = used[:, :3].T
    total = total - used[:, 3:] @ (whitening @ (sums["score"] @ whitening))
    variance = np.maximum(variance, mass * variance.sum() / mass.sum())
    total = total - mass * total.sum() / mass.sum()
    return float(chdtrc(len(used) - 1, np.sum(total**2 / variance))) if len(used) > 1 else 1.0
