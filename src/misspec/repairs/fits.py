"""A candidate's fit, and how well it predicts rows that are held out of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np

from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.terms.score_test import TermScorer
from misspec.errors import InputError
from misspec.formula_code import Code
from misspec.models.choice import model_for
from misspec.models.design import Design, Marks
from misspec.models.fit import Moments
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, Ints, recode
from misspec.numerics.projection import independent_columns
from misspec.repairs.candidates import Candidate, CandidateSpace, Scale
from misspec.repairs.problem import DESIGN, Values
from misspec.repairs.record import PERPLEXITY, error_from

# Clusters are held out in this many groups, and independent rows one at a time.
FOLDS = 10
# A column with less of its squared norm outside the earlier ones adds nothing.
NEW_SHARE = 1e-10
# A unit of cost must gain this share of the best change's gain. Folds judge more noisily than
# leaving out each row, so their near ties are wider.
PRICE_SHARE, PRICE_SHARE_IN_FOLDS = 0.06, 0.1
# Holding a wild row out adds this share of the whole error, and as much as so many rows have.
WILD_SHARE, WILD_ROWS = 0.01, 10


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
    marks: Marks

    def on(self, values: Values) -> Floats:
        parts = [values[DESIGN][:, self.kept], *(term.on(values) for term in self.terms)]
        return np.hstack(parts)[:, self.is_new] - self.centres


class CandidateFit:
    """A candidate that cannot be fitted has infinite errors, and nothing else."""

    def __init__(self, fitter: "Fitter", candidate: Candidate, more: list[Term]) -> None:
        self.candidate, self.fitter = candidate, fitter
        self.layout, self.matrix, self.codes = fitter.lay_out(candidate, more)
        try:
            self.model, self.theta = fitter.fitted(candidate.scale, self.matrix, **self._beside())
            self.judged, self._judged_theta = self.model, self.theta
            if fitter.regression.instruments is not None:
                self.judged, self._judged_theta = self._controls()
            self.working: Any = None if fitter.loss else self.model.working_regression(self.theta)
            self.converged = True
        except InputError:
            self.converged = False

    def _beside(self) -> dict[str, Any]:
        """What changes beside the design. An added term is its own instrument."""
        whole = self.fitter.regression
        marks = {"marks": self.layout.marks} if self.layout.marks else {}
        if strata := self.candidate.strata:
            codes = [recode(stratum.on(self.fitter.values)[:, 0]) for stratum in strata]
            given = [] if whole.effects is None else list(whole.effects.T)
            return {"effects": np.column_stack([*given, *codes]), **marks}
        if self.candidate.slopes:
            known = {term.grouping: term for term in whole.random}
            slopes = (
                replace(known[grouping], columns=term.on(self.fitter.values), names=(term.code,))
                for term, grouping in self.candidate.slopes
            )
            return {"random": (*whole.random, *slopes)}
        if whole.instruments is None:
            return marks
        added = self.matrix[:, self.layout.is_new[: len(self.layout.kept)].sum() :]
        return {"instruments": _design(np.hstack([whole.instruments.matrix, added]))}

    def _controls(self) -> tuple[Any, Floats]:
        """The endogenous part stays as it was first estimated. Otherwise the loss would reward an
        estimate for drifting towards least squares."""
        fitter, kept = self.fitter, self.layout.kept[self.layout.is_new[: len(self.layout.kept)]]
        endogenous = np.flatnonzero(np.isin(kept, fitter.problem.endogenous))
        controls, offset = np.delete(self.matrix, endogenous, 1), fitter.endogenous_part
        return fitter.fitted(self.candidate.scale, controls, instruments=None, offset=offset)

    @cached_property
    def index(self) -> Floats:
        """It is on the candidate's scale."""
        return self.working.index if self.working else self.model.linear_predictor(self.theta)

    def scorers(self) -> Iterator[TermScorer]:
        """One for each equation that a term would enter. They come in turn, since each keeps its
        projected terms."""
        if own := self.working:
            yield TermScorer(self.fitter.values, own.root, own.projection, own.residual)
        else:
            yield from map(self.scorer_of, self._entered())

    @cached_property
    def n_scorers(self) -> int:
        return 1 if self.working else len(self._entered())

    def _entered(self) -> list[Moments]:
        return [
            moments
            for equation, moments in self.judged.equations(self._judged_theta)
            if not equation.assumption and (moments.effect is not None or not moments.is_partial)
        ]

    def scorer_of(self, moments: Moments) -> TermScorer:
        factor = moments.pearson_factor(np.sqrt(self.fitter.weights))
        projection, scale = moments.projection(factor), moments.direction_scale(factor)
        residual = projection.of_residual(moments.residual * factor)
        return TermScorer(self.fitter.values, scale, projection, residual)

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        """Undoing a logarithm gives too small a mean, so smearing makes these totals agree."""
        return self.fitter.weights * self.fitter.outcome, self.fitter.weights * np.exp(self.index)

    @np.errstate(all="ignore")
    def mean_at(self, index: Floats, is_held_out: bool = False) -> Floats:
        """It is on the outcome's own scale."""
        if not self.candidate.scale.is_logged:
            return self.model.distribution.link.inverse(index)
        seen, fitted = (t.sum() - t if is_held_out else t.sum() for t in self._totals)
        return np.exp(index) * seen / fitted

    def predict(self, matrix: Floats, offset: Floats | float) -> Floats:
        if self.candidate.scale.is_logged:
            return self.mean_at(matrix @ self.theta + offset)
        return self.model.predict(self.theta, matrix, offset)

    @cached_property
    def held_out_index(self) -> Floats:
        return self.working.held_out_index(self.fitter.sample.dependence, self.fitter.folds)

    @cached_property
    def held_out(self) -> Floats:
        """For each row, from the θ of other rows: its mean if the model has a working regression,
        and otherwise its loss. The fitter's `wild` rows are judged in sample."""
        wild = self.fitter.wild
        return np.where(wild, self.in_sample, self.unseen) if wild.any() else self.unseen

    @cached_property
    @np.errstate(all="ignore")
    def in_sample(self) -> Floats:
        if self.working:
            return self.mean_at(self.index)
        return self.judged.predictive_loss(self._judged_theta)

    @cached_property
    @np.errstate(all="ignore")
    def unseen(self) -> Floats:
        if self.working:
            return self.mean_at(self.held_out_index, is_held_out=True)
        losses, theta, folds = np.empty(len(self.matrix)), self._judged_theta, self.fitter.folds
        thetas = self.judged.thetas_without(theta, folds) if len(theta) else [theta] * len(folds)
        for held, own in zip(folds, thetas, strict=True):
            losses[held] = self.judged.predictive_loss(own)[held]
        return losses

    @cached_property
    def error(self) -> float:
        """The loss out of sample, as the user's own model measures it."""
        return self.fitter.error_of(self.held_out) if self.converged else np.inf

    @cached_property
    def losses(self) -> Floats:
        """Each unit's part of `error`."""
        fitter = self.fitter
        return np.bincount(
            fitter.sample.dependence.unit, fitter.weights * fitter.losses_of(self.held_out)
        )

    @cached_property
    @np.errstate(all="ignore")
    def own_error(self) -> float:
        """The loss out of sample, on the candidate's scale."""
        is_rescaled = self.candidate.scale != self.fitter.space.start.scale
        if not (self.converged and is_rescaled and self.working):
            return self.error
        own = self.model.distribution
        predicted = own.link.inverse(self.held_out_index)
        return mean_loss(own, self.model.outcome, predicted, self.fitter.weights)


class Fitter:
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
        if len(self.rows) < len(self.regression.sample):
            self.regression = whole.take(self.rows)
        self.weights = np.ones(len(self.rows)) if root is None else root**2
        self.values = {name: column[self.rows] for name, column in self.problem.values.items()}
        self.folds, design = self.folds_of(FOLDS), self.values[DESIGN]
        self.is_constant = (np.ptp(design, axis=0) == 0) & (design[0] != 0)
        self.effects = getattr(model, "effects", None)
        # Without a name for the loss, rows are held out as means, and judged by their deviance.
        self.loss = "" if self.problem.model.has_working_regression else model.loss_name
        self.price_share = PRICE_SHARE_IN_FOLDS if self.loss else PRICE_SHARE
        self.chi_square_factor = model.chi_square_factor
        self._columns: dict[str, Floats] = {}

    def _model_on(self, scale: Scale, **changes: Any) -> Any:
        outcomes = self.regression.outcomes
        outcomes = np.log(outcomes) if scale.is_logged else outcomes
        regression = replace(self.regression, outcomes=outcomes, **changes)
        return model_for(regression, self.problem.options_on(scale.family)).with_dispersion(
            ALL_ROWS
        )

    def fitted(self, scale: Scale, matrix: Floats, **changes: Any) -> tuple[Any, Floats]:
        """The model on these columns, with any other `changes` to its regression, and its θ."""
        design = _design(matrix)
        model = (
            self._model_on(scale, design=design, **changes)
            if changes
            else self.model_on(scale).with_design(design)
        )
        return model, model.estimate(ALL_ROWS) if model.names else np.empty(0)

    @cached_property
    def wild(self) -> Flags:
        """The rows that the user's model predicts wildly from the others, through its link. Any
        change that tamed one would seem to gain all that."""
        start = self.fit(self.space.start)
        if not start.converged or start.model.traits.is_linear:
            return np.zeros(len(self.rows), dtype=bool)
        seen, unseen = (self.weights * self.losses_of(v) for v in (start.in_sample, start.unseen))
        whole = 2.0 * len(seen) if self.loss == PERPLEXITY else seen.sum()
        wild = ~(unseen - seen <= whole * max(WILD_SHARE, WILD_ROWS / len(seen)))
        for fold in () if start.working else self.folds:
            # Through a Cox model's risk sets, one such row spoils its whole fold.
            wild[fold] = wild[fold].any()
        return wild

    @cached_property
    def endogenous_part(self) -> Floats:
        model, columns = self.problem.model, self.problem.endogenous
        # Fixed effects may have absorbed some of the design's columns.
        slopes = dict(zip(model.names, model.estimate(ALL_ROWS), strict=True))
        names = self.regression.design.names
        return self.values[DESIGN][:, columns] @ [slopes.get(names[j], 0.0) for j in columns]

    def fit(self, candidate: Candidate, more: list[Term] | None = None) -> CandidateFit:
        return CandidateFit(self, candidate, more or [])

    def folds_of(self, count: int) -> list[Ints]:
        unit = self.sample.dependence.unit
        return [np.flatnonzero(unit % count == k) for k in range(min(count, int(unit.max()) + 1))]

    @np.errstate(all="ignore")
    def losses_of(self, held_out: Floats) -> Floats:
        return held_out if self.loss else self.distribution.resid_dev(self.outcome, held_out) ** 2

    def error_of(self, held_out: Floats) -> float:
        if self.loss:
            return error_from(self.loss, held_out, self.weights)
        return mean_loss(self.distribution, self.outcome, held_out, self.weights)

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
        given = self.regression.marks
        marks = [given.get(j) for j in kept.tolist()]
        marks += [term.mark for term, part in zip(terms, parts[1:], strict=True) for _ in part.T]
        is_new = np.array([mark is not None for mark in marks], dtype=bool)
        # A marked column has a job of its own, and may repeat another.
        plain = varying[:, ~is_new] if is_new.any() else varying
        is_new[~is_new] = independent_columns(gram := plain.T @ plain, NEW_SHARE * gram.diagonal())
        adds = np.split(is_new, np.cumsum([part.shape[1] for part in parts]))[1:]
        codes = [term.code for term, new in zip(terms, adds, strict=False) if new.any()]
        left = {j: mark for j, mark in enumerate(compress(marks, is_new)) if mark is not None}
        return Layout(kept, terms, is_new, centres[is_new], left), matrix[:, is_new], codes


def _design(matrix: Floats) -> Design:
    return Design(matrix, [str(j) for j in range(matrix.shape[1])])
