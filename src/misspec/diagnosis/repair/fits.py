"""A candidate's fit, and how well it predicts rows that are held out of it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from misspec.diagnosis.repair.candidates import Candidate, CandidateSpace, Scale
from misspec.diagnosis.repair.problem import DESIGN, Values
from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.terms.score_test import TermScorer
from misspec.errors import InputError
from misspec.formula_code import Code
from misspec.models.choice import model_for
from misspec.models.design import Design
from misspec.models.regression import IndexModel
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, Ints
from misspec.numerics.projection import independent_columns, unfitted

# Clusters are held out in this many groups, and independent rows one at a time.
FOLDS = 10
# A column with less of its squared norm outside the earlier ones adds nothing.
NEW_SHARE = 1e-10


def mean_loss(distribution: Any, outcome: Floats, predicted: Floats, weights: Floats) -> float:
    """The mean deviance, which for a linear model is the mean squared error."""
    with np.errstate(all="ignore"):
        loss = float(distribution.deviance(outcome, predicted, var_weights=weights) / weights.sum())
    return loss if np.isfinite(loss) else np.inf


@dataclass(frozen=True)
class Layout:
    """Which columns a fit has: some of the user's design, and some of each term's."""

    kept: Ints
    terms: list[Term]
    is_new: Flags
    centres: Floats

    def on(self, values: Values) -> Floats:
        parts = [values[DESIGN][:, self.kept], *(term.on(values) for term in self.terms)]
        return np.hstack(parts)[:, self.is_new] - self.centres


class CandidateFit:
    """`index` is on the candidate's scale, and means are on the outcome's. A candidate that cannot
    be fitted has infinite errors, and nothing else."""

    def __init__(self, fitter: "Fitter", candidate: Candidate, more: list[Term]) -> None:
        self.candidate, self.fitter = candidate, fitter
        self.layout, self.matrix, self.codes = fitter.lay_out(candidate, more)
        design = Design(self.matrix, [str(j) for j in range(self.matrix.shape[1])])
        try:
            self.model = fitter.model_on(candidate.scale).with_design(design)
            self.theta, self.converged = self.model.estimate(ALL_ROWS), True
        except InputError:
            self.converged = False
            return
        self.index = self.model.linear_predictor(self.theta)
        self.moments = moments = self.model.moments(self.theta)
        factor = moments.pearson_factor(np.sqrt(fitter.weights))
        assert factor is not None
        self.factor, self.projection = factor, moments.projection(factor)
        self.root = (factor if moments.slope is None else factor * moments.slope).clip(min=1e-6)
        self.residual = moments.residual * factor

    def scorers(self) -> list[TermScorer]:
        return [TermScorer(self.fitter.values, self.root, self.projection, self.residual)]

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        """Undoing a logarithm gives too small a mean, so these two are made to agree in total."""
        return self.fitter.weights * self.fitter.outcome, self.fitter.weights * np.exp(self.index)

    @np.errstate(all="ignore")
    def mean_at(self, index: Floats, is_held_out: bool = False) -> Floats:
        if not self.candidate.scale.is_logged:
            return self.model.distribution.link.inverse(index)
        seen, fitted = (t.sum() - t if is_held_out else t.sum() for t in self._totals)
        return np.exp(index) * seen / fitted

    @cached_property
    def held_out_index(self) -> Floats:
        """It is exact for a linear model, and for others one scoring step from the whole fit."""
        basis, dependence = self.projection.basis, self.fitter.sample.dependence
        if dependence.is_rowwise:
            leverage = self.projection.leverage
            return self.index - self.residual * leverage / unfitted(leverage) / self.root
        shift = np.zeros(len(basis))
        for held in self.fitter.folds:
            own = basis[held]
            left = 1.001 * np.eye(basis.shape[1]) - own.T @ own
            shift[held] = own @ np.linalg.solve(left, self.residual[held] @ own)
        return self.index - shift / self.root

    @cached_property
    def held_out(self) -> Floats:
        return self.mean_at(self.held_out_index, is_held_out=True)

    @cached_property
    def error(self) -> float:
        """The loss out of sample, as the user's own model measures it."""
        return self.fitter.error_of(self.held_out) if self.converged else np.inf

    @cached_property
    @np.errstate(all="ignore")
    def losses(self) -> Floats:
        """Each unit's part of `error`."""
        fitter = self.fitter
        squares = fitter.distribution.resid_dev(fitter.outcome, self.held_out) ** 2
        return np.bincount(fitter.sample.dependence.unit, fitter.weights * squares)

    @cached_property
    @np.errstate(all="ignore")
    def own_error(self) -> float:
        """The loss out of sample, on the candidate's scale."""
        if not self.converged or self.candidate.scale == self.fitter.space.start.scale:
            return self.error
        own = self.model.distribution
        predicted = own.link.inverse(self.held_out_index)
        return mean_loss(own, self.model.outcome, predicted, self.fitter.weights)


class Fitter:
    # A gain in chi-square is this many times the rows times the log of two errors' ratio.
    chi_square_factor = 1.0
    # A unit of cost must gain this share of the best change's gain.
    price_share = 0.06

    def __init__(self, space: CandidateSpace, rows: Ints | None = None) -> None:
        """It fits on some of the complete rows, or on all."""
        self.space, self.problem = space, space.problem
        whole = self.problem.regression
        self.regression = whole if rows is None else whole.take(rows)
        self.model_on = cache(self._model_on)
        model = self.model_on(space.start.scale)
        self.sample, self.outcome = model.sample, model.outcome
        self.distribution: Any = getattr(model, "distribution", None)
        root, self.rows = self.sample.root_weights, self.problem.rows_of(model)
        self.weights = np.ones(len(self.rows)) if root is None else root**2
        self.values = {name: column[self.rows] for name, column in self.problem.values.items()}
        self.folds, design = self.folds_of(FOLDS), self.values[DESIGN]
        self.is_constant = (np.ptp(design, axis=0) == 0) & (design[0] != 0)
        self.effects = getattr(model, "effects", None)
        self._columns: dict[str, Floats] = {}

    def _model_on(self, scale: Scale) -> IndexModel:
        outcomes = self.regression.outcomes
        logged = replace(
            self.regression, outcomes=np.log(outcomes) if scale.is_logged else outcomes
        )
        model = model_for(logged, ModelOptions(family=scale.family))
        assert isinstance(model, IndexModel)
        return model.with_dispersion(ALL_ROWS)

    def fit(self, candidate: Candidate, more: list[Term] | None = None) -> CandidateFit:
        return CandidateFit(self, candidate, more or [])

    def folds_of(self, count: int) -> list[Ints]:
        unit = self.sample.dependence.unit
        return [np.flatnonzero(unit % count == k) for k in range(min(count, int(unit.max()) + 1))]

    def error_of(self, predicted: Floats) -> float:
        return mean_loss(self.distribution, self.outcome, predicted, self.weights)

    def lay_out(self, candidate: Candidate, more: list[Term]) -> tuple[Layout, Floats, list[Code]]:
        """The layout, its matrix, and the codes of the terms that add something."""
        design, terms = self.values[DESIGN], [*self.space.added_terms(candidate), *more]
        swapped = {self.space.subjects[name].own_column for name in candidate.swapped}
        lacking = (t for t in self.problem.designer.terms if t.code in candidate.lacking)
        swapped |= {j for term in lacking for j in term.columns}
        kept = np.array([j for j in range(design.shape[1]) if j not in swapped], dtype=int)
        self._columns |= {t.code: t.on(self.values) for t in terms if t.code not in self._columns}
        parts = [design[:, kept], *(self._columns[term.code] for term in terms)]
        matrix = np.hstack(parts)
        # Centring keeps the precision of a variable far from zero, where a constant allows it.
        centres = matrix.mean(axis=0) if self.is_constant.any() or self.effects else 0 * matrix[0]
        centres[np.flatnonzero(self.is_constant[kept])] = 0
        matrix -= centres
        varying = self.effects.outside((matrix.T * self.effects.root).T) if self.effects else matrix
        is_new = independent_columns(gram := varying.T @ varying, NEW_SHARE * gram.diagonal())
        adds = np.split(is_new, np.cumsum([part.shape[1] for part in parts]))[1:]
        codes = [term.code for term, new in zip(terms, adds, strict=False) if new.any()]
        return Layout(kept, terms, is_new, centres[is_new]), matrix[:, is_new], codes
