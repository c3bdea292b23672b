"""The mixed model, as the test sees it.

The residual r is the likelihood's derivative in each row's index, so that wᵀr is the score of
adding a direction w. Its covariance is M, the information that the random effects leave.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from misspec.doubts import Caution, Doubt
from misspec.errors import InputError, listing
from misspec.models.base import Restated
from misspec.models.fit import Contest, Moments, Traits
from misspec.models.mixed.contests import law_contests, slope_contests
from misspec.models.mixed.fitting import Fitting, integrated
from misspec.models.mixed.laplace import Laplace
from misspec.models.mixed.laws import LAWS, Law, Logit, Normal
from misspec.models.mixed.layout import Layout
from misspec.models.mixed.quadrature import Quadrature
from misspec.models.random_terms import RandomTerm
from misspec.models.regression import RegressionModel
from misspec.models.system import partial_moments
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, Rows
from misspec.numerics.projection import PartialProjection, scale_rows
from misspec.numerics.randomness import stream

# Up to so many rows × effects, the test has M itself. Where no groups are independent it must.
DENSE_CELLS, MOST_DENSE_CELLS = 2_000_000, 50_000_000
FEWEST_LEVELS = 10
# No index of a fit that is sound lies this far out.
SEPARATED_INDEX = 15


@dataclass(frozen=True)
class MixedModel(RegressionModel):
    family: str
    terms: tuple[RandomTerm, ...] = field(repr=False)

    loss_name, chi_square_factor, has_own_intercept = "perplexity", 2.0, False
    null = (
        "the model gives the right mean, given the covariates and the random effects, which are "
        "independent of them"
    )

    @property
    def traits(self) -> Traits:
        # Crossed effects tie any two parts of the rows together, so what is learned on one part
        # must be projected on the whole gradient.
        has_groups = not self.sample.dependence.is_rowwise
        return Traits(has_several_residuals=True, has_seen_outcome=has_groups)

    @property
    def measure(self) -> tuple[str, bool]:
        is_chance = isinstance(self.law, Logit)
        return ("the predicted probability", True) if is_chance else super().measure

    @property
    def effects_on(self) -> str:
        return f"{self.measure[0]} of a typical group"

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family=self.family))

    @cached_property
    def layout(self) -> Layout:
        layout = Layout(self.terms)
        if self.sample.dependence.is_rowwise and layout.rows * layout.size > MOST_DENSE_CELLS:
            raise InputError(
                f"Crossed random effects take at most {MOST_DENSE_CELLS:,} rows × effects, and "
                f"there are {layout.rows:,} × {layout.size:,}. Test a subset of the groups."
            )
        return layout

    @cached_property
    def law(self) -> Law:
        given = self.sample.weights
        return LAWS[self.family](
            self.outcome, np.ones(len(self.outcome)) if given is None else given
        )

    @cached_property
    def names(self) -> list[str]:
        return [*self.design.names, *self.layout.names, *filter(None, [self.law.dispersion_name])]

    @property
    def _offset(self) -> Floats:
        return np.zeros(len(self.outcome)) if self.offset is None else self.offset

    @property
    def _relative(self) -> Floats:
        """The test and the repair multiply each row by this, which the likelihood has done."""
        return self.law.weights / self.law.weights.mean()

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        return self.design.basis(ALL_ROWS, None)

    @cached_property
    def _estimate(self) -> Floats:
        basis, transform = self._basis
        slopes, root, dispersion = Fitting(self.layout, self.law, basis, self._offset).solved()
        parts = self.design.theta(transform @ slopes), self.layout.reported(root), [dispersion]
        return np.concatenate(parts)[: len(self.names)]

    def estimate(self, rows: Rows) -> Floats:
        assert rows is ALL_ROWS
        return self._estimate

    def _parts(self, theta: Floats) -> tuple[Law, Floats, Floats]:
        """The law, the fixed part of the index, and Λ."""
        slopes, rest = np.split(theta, [len(self.design.names)])
        law = replace(self.law, dispersion=theta[-1]) if self.law.dispersion_name else self.law
        return law, self.design.index(slopes) + self._offset, self.layout.root_of(rest)

    @cached_property
    def _fitted(self) -> tuple[Laplace, Laplace | Quadrature]:
        return (at := Laplace(self.layout, *self._parts(self._estimate))), integrated(at)

    def _at(self, theta: Floats) -> tuple[Laplace, Laplace | Quadrature]:
        if np.array_equal(theta, vars(self).get("_estimate", ())):
            return self._fitted
        return (at := Laplace(self.layout, *self._parts(theta))), integrated(at)

    def _taken(self, at: Laplace) -> Floats:
        """D, with W^-½ M W^-½ = I - DDᵀ."""
        loadings = self.layout.matrix(scale_rows(at.loadings, np.sqrt(at.information)))
        factor = np.linalg.cholesky((loadings.T @ loadings).toarray() + np.eye(self.layout.size))
        return np.asarray(
            loadings @ linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        )

    def moments(self, theta: Floats) -> Moments:
        """The variances' scores are not projected out. At the maximum of the likelihood, leaving
        them in can only overstate a score's variance."""
        (at, best), basis, relative = self._at(theta), self._basis[0], self._relative
        moved, information = at.moved(basis), at.information / relative
        effect = (at.law.mean(at.index + 1e-4) - at.law.mean(at.index - 1e-4)) / 2e-4
        effect = np.ones(len(effect)) if isinstance(at.law, Normal) else effect
        residual, cells = best.slopes.index / relative, self.layout.rows * self.layout.size
        if cells > DENSE_CELLS and not self.sample.dependence.is_rowwise:
            # Whole groups' signs are flipped, so M is needed only for the error in θ.
            gradient, instruments = scale_rows(moved, 1 / relative), scale_rows(basis, information)
            parts = (
                self.outcome,
                residual,
                gradient,
                instruments,
                at.fixed,
                information,
                information,
            )
            return Moments(*parts, effect=effect)
        sizes, vectors = np.linalg.eigh(basis.T @ moved)
        is_kept = sizes > 1e-12 * sizes.max(initial=0)
        taken = scale_rows(self._taken(at), np.sqrt(at.information))
        gradient = np.hstack([moved @ (vectors[:, is_kept] / np.sqrt(sizes[is_kept])), taken])
        gradient = scale_rows(gradient, 1 / relative)
        return partial_moments(self.outcome, residual, information, gradient, at.fixed, effect)

    def contests(self, theta: Floats) -> list[Contest]:
        at = self._at(theta)[0]
        inside = self._basis[0]
        variables = {
            name: values
            for name, values in self.sample.series.items()
            if np.linalg.norm(own := values - values.mean())
            > 3 * np.linalg.norm(own - inside @ (own @ inside))
        }
        return [*law_contests(at), *slope_contests(at, variables)]

    def check(self, moments: Moments) -> Sequence[Caution]:
        assert moments.index is not None
        if (
            not isinstance(self.law, Normal)
            and np.ptp(moments.index - self._offset) > SEPARATED_INDEX
        ):
            from misspec.models.glm import GeneralizedLinearModel, named_family

            # Where the fixed effects alone separate the outcomes, the plain model says so.
            parts = self.sample, self.about, self.design, self.outcome, self.offset
            GeneralizedLinearModel(*parts, named_family(self.family)).estimate(ALL_ROWS)
        few = list(dict.fromkeys(t.grouping for t in self.terms if t.levels < FEWEST_LEVELS))
        cause = f"With under {FEWEST_LEVELS} levels of {listing(few)}, their variance is unknown."
        return [
            Doubt(cause, "Make so few levels a factor among the fixed effects.", "either")
        ] * bool(few)

    def loss(self, theta: Floats) -> Floats:
        return self._at(theta)[1].losses / self._relative

    @cached_property
    def _by_unit(self) -> PartialProjection | None:
        """Where rows are held out singly, √M makes their scores uncorrelated."""
        is_rowwise = self.sample.dependence.is_rowwise
        return PartialProjection.of_gradient(self._taken(self._fitted[0])) if is_rowwise else None

    def _quadratic(self, changes: Floats) -> tuple[Floats, Floats, Floats]:
        """e, A and B: along these changes, the units' scores are eᵀA and their information AᵀB."""
        at, best = self._fitted
        if self._by_unit is None:
            return best.slopes.index, changes, at.moved(changes)
        root = np.sqrt(at.information)
        whitened = self._by_unit.of_direction(scale_rows(changes, root))
        return self._by_unit.of_residual(best.slopes.index / root), whitened, whitened

    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        """The variances stay as they are."""
        basis, transform = self._basis
        residual, left, right = self._quadratic(basis)
        for held in folds:
            information = left.T @ right - left[held].T @ right[held]
            step = np.linalg.lstsq(information, -residual[held] @ left[held], rcond=1e-7)[0]
            change = self.design.theta(transform @ step)
            yield theta + np.pad(change, (0, len(theta) - len(change)))

    def predictive_loss(self, theta: Floats) -> Floats:
        """To second order about the estimate."""
        change = self.design.index((theta - self._estimate)[: len(self.design.names)])
        residual, left, right = self._quadratic(change[:, None])
        return (
            self.loss(self._estimate) + left[:, 0] * (right[:, 0] - 2 * residual) / self._relative
        )

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """With the random effects at zero."""
        return self.law.mean(matrix @ theta[: matrix.shape[1]] + offset)

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """The random effects are drawn afresh, from a stream that the ranks seed."""
        law, fixed, root = self._parts(theta)
        effects = stream(int(ranks[0] * 2**53), "effects").standard_normal(self.layout.size)
        index = fixed + self.layout.matrix(self.layout.raw @ root) @ effects + shift
        return law.distribution(index).ppf(ranks) / law.unit

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        return self.with_outcome(self.draw_outcome(theta, rng.random(len(self.outcome)), shift))
