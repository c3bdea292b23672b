"""A draft's fit, and how well it predicts rows that are held out of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from misspec.diagnosis.pieces import Piece
from misspec.diagnosis.repair.drafts import Draft, Drafting
from misspec.diagnosis.repair.problem import DESIGN, Sample, Values
from misspec.models.absorbed import _beside_effects as beside_effects
from misspec.models.glm import named_family
from misspec.models.irls import on_columns, solve
from misspec.numerics.arrays import Flags, Floats, Ints
from misspec.numerics.effects import Effects
from misspec.numerics.projection import Projection, orthonormalize, scale_rows

# Clusters are held out in this many groups; independent rows one at a time.
FOLDS = 10
# A column with less of its squared norm outside the earlier ones adds nothing.
NEW_SHARE = 1e-10


def family_of(name: str, alpha: float) -> Any:
    if name == "negbin":
        return families.NegativeBinomial(alpha=alpha)
    return families.Gaussian() if name == "gaussian" else named_family(name)


def mean_loss(family: Any, outcome: Floats, predicted: Floats, weights: Floats) -> float:
    """The mean deviance, which for a linear model is the mean squared error."""
    with np.errstate(all="ignore"):
        loss = float(family.deviance(outcome, predicted, var_weights=weights) / weights.sum())
    return loss if np.isfinite(loss) else np.inf


@dataclass(frozen=True)
class Layout:
    """Which columns a fit has: some of the user's design, and some of each piece's."""

    kept: Ints
    pieces: list[Piece]
    is_new: Flags
    centres: Floats

    def on(self, values: Values) -> Floats:
        parts = [values[DESIGN][:, self.kept], *(piece.on(values) for piece in self.pieces)]
        return np.hstack(parts)[:, self.is_new] - self.centres


class Fitted:
    """`index` is on the draft's scale; `mean` and `held_out` are on the outcome's."""

    def __init__(self, fitter: "Fitter", draft: Draft, more: list[Piece]) -> None:
        self.draft, self.sample, self.fitter = draft, fitter.sample, fitter
        sample, self.family = fitter.sample, family_of(draft.scale.family, fitter.problem.alpha)
        self.layout, self.matrix, self.texts = fitter.lay_out(draft, more)
        self.target = np.log(sample.outcome) if draft.scale.is_logged else sample.outcome
        self.is_linear = draft.scale.family == "gaussian"
        self.converged, mass, slope = True, sample.weights, np.ones(len(sample))
        if not self.is_linear:
            smooth = (
                beside_effects(sample.factors, self.matrix)
                if sample.factors
                else on_columns(orthonormalize(self.matrix)[0])
            )
            solution = solve(self.family, self.target, smooth, sample.weights, sample.offset)
            self.index, self.converged = solution.index.clip(-200, 200), solution.converged
            fitted = self.family.link.inverse(self.index)
            slope = self.family.link.inverse_deriv(self.index).clip(min=1e-12)
            mass = (mass * slope**2 / self.family.variance(fitted).clip(min=1e-12)).clip(min=1e-12)
        self.root = np.sqrt(mass)
        effects = Effects(sample.factors, self.root) if sample.factors else None
        weighted = scale_rows(self.matrix, self.root)
        basis, self.transform = orthonormalize(effects.outside(weighted) if effects else weighted)
        self.projection = Projection(basis, basis, effects)
        if self.is_linear:
            self.residual = self.projection.of_residual((self.target - sample.offset) * self.root)
            self.index = self.target - self.residual / self.root
        else:
            self.residual = (self.target - fitted) / slope * self.root

    @cached_property
    def theta(self) -> Floats:
        own = self.projection.without_effects((self.index - self.sample.offset) * self.root)
        return self.transform @ (own @ self.projection.basis)

    @cached_property
    def smearing(self) -> float:
        """Undoing a logarithm gives too small a mean; this makes the totals agree."""
        weights = self.sample.weights
        return float(weights @ self.sample.outcome / (weights @ np.exp(self.index)))

    def mean_at(self, index: Floats) -> Floats:
        with np.errstate(over="ignore"):
            if self.draft.scale.is_logged:
                return self.smearing * np.exp(index)
            return self.family.link.inverse(index)

    @cached_property
    def held_out_index(self) -> Floats:
        """Exact for a linear model; for others, one scoring step from the whole fit."""
        basis, dependence = self.projection.basis, self.sample.dependence
        if dependence.is_rowwise:
            leverage = self.projection.leverage.clip(max=0.999)
            return self.index - self.residual * leverage / (1 - leverage) / self.root
        shift = np.zeros(len(basis))
        for held in self.fitter.folds:
            own = basis[held]
            left = 1.001 * np.eye(basis.shape[1]) - own.T @ own
            shift[held] = own @ np.linalg.solve(left, self.residual[held] @ own)
        return self.index - shift / self.root

    def predicted(self, index: Floats) -> Floats:
        """As `mean_at`, for an index that has not seen its own row."""
        if not self.draft.scale.is_logged:
            return self.mean_at(index)
        with np.errstate(all="ignore"):
            seen, fitted = (
                self.sample.weights * self.sample.outcome,
                self.sample.weights * np.exp(self.index),
            )
            return np.exp(index) * (seen.sum() - seen) / (fitted.sum() - fitted)

    @cached_property
    def held_out(self) -> Floats:
        return self.predicted(self.held_out_index)

    @cached_property
    def error(self) -> float:
        """Out of sample, as the user's own model measures it."""
        return self.fitter.error_of(self.held_out) if self.converged else np.inf

    @cached_property
    def losses(self) -> Floats:
        """Each unit's part of `error`."""
        sample = self.sample
        with np.errstate(all="ignore"):
            squares = self.fitter.family.resid_dev(sample.outcome, self.held_out) ** 2
        return np.bincount(sample.dependence.unit, sample.weights * squares)

    @cached_property
    def own_error(self) -> float:
        """Out of sample, on the draft's scale."""
        with np.errstate(over="ignore"):
            predicted = self.family.link.inverse(self.held_out_index)
        loss = mean_loss(self.family, self.target, predicted, self.sample.weights)
        return loss if self.converged else np.inf


class Fitter:
    def __init__(self, drafting: Drafting, sample: Sample) -> None:
        self.drafting, self.problem, self.sample = drafting, drafting.problem, sample
        self.family = family_of(self.problem.family, self.problem.alpha)
        unit = sample.dependence.unit
        self.folds = [np.flatnonzero(unit % FOLDS == fold) for fold in range(FOLDS)]
        design = sample.values[DESIGN]
        self.is_constant = (np.ptp(design, axis=0) == 0) & (design[0] != 0)
        self.effects = Effects(sample.factors, np.ones(len(sample))) if sample.factors else None
        self.has_constant = bool(self.is_constant.any() or self.effects)
        self._columns: dict[str, Floats] = {}

    def fit(self, draft: Draft, more: list[Piece] | None = None) -> Fitted:
        return Fitted(self, draft, more or [])

    def error_of(self, predicted: Floats) -> float:
        return mean_loss(self.family, self.sample.outcome, predicted, self.sample.weights)

    def columns(self, piece: Piece) -> Floats:
        if piece.text not in self._columns:
            self._columns[piece.text] = piece.on(self.sample.values)
        return self._columns[piece.text]

    def centred(self, piece: Piece) -> Floats:
        if (key := f"centred {piece.text}") not in self._columns:
            values = piece.on(self.sample.values)
            self._columns[key] = values - values.mean(axis=0) * self.has_constant
        return self._columns[key]

    def lay_out(self, draft: Draft, more: list[Piece]) -> tuple[Layout, Floats, list[str]]:
        """And its matrix, and the texts of the pieces that add something."""
        drafting, design = self.drafting, self.sample.values[DESIGN]
        terms = (drafting.subjects[name].own for name in drafting.swapped(draft))
        kept = np.delete(np.arange(design.shape[1]), [term.columns[0] for term in terms if term])
        pieces = [*drafting.all_pieces(draft), *more]
        parts = [design[:, kept], *map(self.columns, pieces)]
        matrix = np.hstack(parts)
        # Centring keeps the precision of a variable far from zero, where a constant allows it.
        centres = matrix.mean(axis=0) * self.has_constant
        centres[: len(kept)] *= ~self.is_constant[kept]
        matrix -= centres
        is_new = _adds_something(self.effects.outside(matrix) if self.effects else matrix)
        adds = np.split(is_new, np.cumsum([part.shape[1] for part in parts]))[1:]
        texts = [piece.text for piece, new in zip(pieces, adds, strict=False) if new.any()]
        return Layout(kept, pieces, is_new, centres[is_new]), matrix[:, is_new], texts


def _adds_something(matrix: Floats) -> Flags:
    """For each column, to those before it."""
    gram = matrix.T @ matrix
    original, is_new = gram.diagonal().copy(), np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        if gram[j, j] > NEW_SHARE * original[j]:
            is_new[j] = True
            gram[j:, j:] -= np.outer(gram[j:, j], gram[j, j:] / gram[j, j])
    return is_new
