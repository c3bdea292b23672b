"""A candidate of any class, judged by its own loss on folds that are held out of its fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from misspec.diagnosis.repair.candidates import Candidate, CandidateSpace, Scale
from misspec.diagnosis.repair.fits import Fitter
from misspec.diagnosis.repair.problem import DESIGN
from misspec.diagnosis.repair.record import PERPLEXITY, error_from
from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.terms.score_test import TermScorer
from misspec.errors import InputError
from misspec.models.choice import model_for
from misspec.models.design import Design
from misspec.models.quantile import QuantileModel
from misspec.models.regression import Regression
from misspec.models.system import LikelihoodModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, recode
from misspec.numerics.projection import scale_rows


class FoldedFit:
    """It serves the search as a `CandidateFit` does."""

    def __init__(self, fitter: "FoldedFitter", candidate: Candidate, more: list[Term]) -> None:
        self.candidate, self.fitter = candidate, fitter
        self.layout, self.matrix, self.codes = fitter.lay_out(candidate, more)
        try:
            self.model, self.theta = fitter.fitted(candidate.scale, self._regression())
            self.judged, self._judged_theta = self.model, self.theta
            if fitter.regression.instruments is not None:
                self.judged, self._judged_theta = fitter.fitted(candidate.scale, self._controls())
            self.converged = True
        except InputError:
            self.converged = False

    def _regression(self) -> Regression:
        """An added term is its own instrument."""
        whole = self.fitter.regression
        own = replace(whole, design=_design(self.matrix))
        if self.candidate.strata:
            codes = [
                recode(stratum.on(self.fitter.values)[:, 0]) for stratum in self.candidate.strata
            ]
            given = [] if whole.effects is None else list(whole.effects.T)
            return replace(own, effects=np.column_stack([*given, *codes]))
        if whole.instruments is None:
            return own
        added = self.matrix[:, self.layout.is_new[: len(self.layout.kept)].sum() :]
        return replace(own, instruments=_design(np.hstack([whole.instruments.matrix, added])))

    def _controls(self) -> Regression:
        """The endogenous part stays as it was first estimated. Otherwise the loss would reward an
        estimate for drifting towards least squares."""
        fitter, kept = self.fitter, self.layout.kept[self.layout.is_new[: len(self.layout.kept)]]
        controls = np.delete(
            self.matrix, np.flatnonzero(np.isin(kept, fitter.problem.endogenous)), 1
        )
        parts: Any = {"design": _design(controls), "offset": fitter.endogenous_part}
        return replace(fitter.regression, instruments=None, **parts)

    @property
    def index(self) -> Floats:
        return self.model.linear_predictor(self.theta)

    def scorers(self) -> list[TermScorer]:
        """There is one for each equation that a term would enter."""
        found = []
        for equation, moments in self.judged.equations(self._judged_theta):
            factor = moments.pearson_factor(np.sqrt(self.fitter.weights))
            assert factor is not None
            projection, scale = moments.projection(factor), scale_rows(factor, moments.slope)
            if not equation.assumption and (moments.effect is not None or not moments.is_partial):
                residual = projection.of_residual(moments.residual * factor)
                found.append(TermScorer(self.fitter.values, scale, projection, residual))
        return found

    @cached_property
    @np.errstate(all="ignore")
    def held_out(self) -> Floats:
        """Each row's loss, from the θ of the other folds."""
        losses, theta = np.empty(len(self.matrix)), self._judged_theta
        folds = self.fitter.folds
        thetas = self.judged.thetas_without(theta, folds) if len(theta) else [theta] * len(folds)
        for held, own in zip(folds, thetas, strict=True):
            losses[held] = self.judged.predictive_loss(own)[held]
        return losses

    @cached_property
    def error(self) -> float:
        fitter = self.fitter
        return error_from(fitter.loss, self.held_out, fitter.weights) if self.converged else np.inf

    @property
    def own_error(self) -> float:
        return self.error

    @property
    def losses(self) -> Floats:
        return np.bincount(self.fitter.sample.dependence.unit, self.fitter.weights * self.held_out)


class FoldedFitter(Fitter):
    # Folds judge more noisily than leaving out each row, so near ties are wider.
    price_share = 0.1

    def __init__(self, space: CandidateSpace, rows: Ints | None = None) -> None:
        super().__init__(space, rows)
        model = self.model_on(space.start.scale)
        if len(self.rows) < len(self.regression.sample):
            self.regression = self.problem.regression.take(self.rows)
        self.loss = "mean squared error" if model.traits.is_linear else "mean deviance"
        if isinstance(model, LikelihoodModel | QuantileModel):
            self.loss = PERPLEXITY if isinstance(model, LikelihoodModel) else "mean check loss"
            self.chi_square_factor = 2.0

    def _model_on(self, scale: Scale) -> Any:
        return model_for(self.regression, self.problem.options_on(scale.family))

    def fitted(self, scale: Scale, regression: Regression) -> tuple[Any, Floats]:
        model = model_for(regression, self.problem.options_on(scale.family))
        if not model.names:
            return model, np.empty(0)
        return model, model.estimate(ALL_ROWS)

    def fit(self, candidate: Candidate, more: list[Term] | None = None) -> Any:
        return FoldedFit(self, candidate, more or [])

    @cached_property
    def endogenous_part(self) -> Floats:
        model, columns = self.problem.model, self.problem.endogenous
        # Fixed effects may have absorbed some of the design's columns.
        slopes = dict(zip(model.names, model.estimate(ALL_ROWS), strict=True))
        names = self.regression.design.names
        return self.values[DESIGN][:, columns] @ [slopes.get(names[j], 0.0) for j in columns]


def _design(matrix: Floats) -> Design:
    return Design(matrix, [str(j) for j in range(matrix.shape[1])])
