"""What a formula hands to a family, and the bases of the families with a design."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from misspec.errors import InputError
from misspec.models.base import Model, Restated
from misspec.models.design import Design, Marked, Marks
from misspec.models.fit import About, Sample
from misspec.models.lagged import find_lags, sample_with_lags, with_lags
from misspec.models.noise import additive_noise
from misspec.models.random_terms import RandomTerm
from misspec.models.table import ModelOptions
from misspec.models.working_regression import WorkingRegression
from misspec.numerics.arrays import Floats, Ints, take
from misspec.numerics.effects import Effects
from misspec.numerics.projection import orthonormalize, scale_rows


@dataclass(frozen=True)
class Regression:
    sample: Sample
    formula: str
    design: Design
    # These are the columns to the left of the ~, and `label` names the first.
    outcomes: Floats
    label: str
    offset: Floats | None = None
    instruments: Design | None = None
    # These are codes, as rows × absorbed factors, and then the factors' names.
    effects: Ints | None = None
    absorbed: tuple[str, ...] = ()
    # In a family of categories, the outcome indexes these names.
    categories: tuple[str, ...] = ()
    # A zero or precision equation may have a design of its own.
    second: Design | None = None
    # A 0/1 outcome stands for these two labels, if it was text.
    labels: tuple[str, ...] = ()
    # Each absorbed factor's codes stand for these levels.
    absorbed_levels: tuple[Any, ...] = ()
    marks: Marks = field(default_factory=dict)
    random: tuple[RandomTerm, ...] = ()

    @property
    def outcome(self) -> Floats:
        if (count := self.outcomes.shape[1]) != 1:
            raise InputError(
                f"The formula has {count} outcome columns; it needs one. "
                "For their sum, write I(a + b)."
            )
        return self.outcomes[:, 0]

    def take(self, rows: Ints) -> Self:
        """The model must have no second design."""
        arrays = {n: take(getattr(self, n), rows) for n in ("outcomes", "offset", "effects")}
        designs = {"design": self.design, "instruments": self.instruments}
        arrays |= {n: Design(d.raw[rows], d.names) for n, d in designs.items() if d is not None}
        random = tuple(term.take(rows) for term in self.random)
        return replace(self, sample=self.sample.take(rows), random=random, **arrays)

    def unmarked(self) -> tuple[Self, Marked | None]:
        design, marked = Marked.split(self.design, self.marks)
        return replace(self, design=design, marks={}), marked

    def about(self, how: str) -> About:
        return About(f"{self.formula}  ({how})", outcome=self.label)

    def parts(self, how: str) -> tuple[Sample, About, Design, Floats, Floats | None]:
        """The fields that every `RegressionModel` starts with."""
        return self.sample, self.about(how), self.design, self.outcome, self.offset


@dataclass(frozen=True)
class RegressionModel(Model):
    design: Design
    outcome: Floats = field(repr=False)
    offset: Floats | None = field(repr=False)

    # A gain in chi-square is this many times the rows, times the log of two mean losses' ratio.
    chi_square_factor: ClassVar[float] = 1.0
    # Its thresholds, baseline or fixed effects stand for an intercept.
    has_own_intercept: ClassVar[bool] = True

    @property
    def loss_name(self) -> str:
        return "mean squared error" if self.traits.is_linear else "mean deviance"

    @property
    def has_working_regression(self) -> bool:
        return False

    def working_regression(self, theta: Floats) -> WorkingRegression | None:
        """A faster path to held-out predictions and standard errors, if the model has one."""
        return None

    @property
    def absorbed_factors(self) -> list[Ints]:
        return []

    def with_outcome(self, outcome: Floats) -> Self:
        return replace(self, outcome=outcome, given_theta=None)

    def with_design(self, design: Design) -> Self:
        return replace(self, design=design, given_theta=None)

    @abstractmethod
    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        """For each fold, one step from the whole fit's θ towards that of all the other rows."""

    @abstractmethod
    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """For other rows of the user's design: one number each, or one for each category."""

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """What effects are effects on."""
        return self.predict(theta, matrix, offset)

    @property
    def effects_on(self) -> str:
        """`effect_scale` in words."""
        return self.measure[0]

    @property
    def effect_labels(self) -> list[str]:
        """There is one for each column of `effect_scale`, if it has several."""
        return []


@dataclass(frozen=True)
class IndexModel(RegressionModel):
    """A model of the outcome through one linear index. Unless it says otherwise, that index is
    the outcome's mean, and its loss is the squared error."""

    # Only a model that absorbs fixed effects has them.
    effects: Effects | None = field(default=None, kw_only=True)

    has_own_intercept: ClassVar[bool] = False

    @property
    def names(self) -> list[str]:
        return self.design.names

    @property
    def distribution(self) -> Any:
        """One of statsmodels' families, which has the link, the variance and the deviance."""
        from statsmodels.genmod.families import Gaussian

        return Gaussian()

    @property
    def has_working_regression(self) -> bool:
        """A linear model or a GLM has, if it is fitted without a penalty or instruments."""
        traits = self.traits
        return not (traits.has_own_theta or traits.is_instrumented or traits.is_fixed)

    def working_regression(self, theta: Floats) -> WorkingRegression | None:
        if not self.has_working_regression:
            return None
        index, moments = self.linear_predictor(theta), self.moments(theta)
        return WorkingRegression.of(index, moments, self.sample.root_weights)

    def as_formula(self) -> Restated:
        is_covered = self.has_working_regression or self.traits.is_instrumented
        return Restated(self, ModelOptions()) if is_covered else super().as_formula()

    @property
    def outcome_less_offset(self) -> Floats:
        return self.outcome if self.offset is None else self.outcome - self.offset

    def linear_predictor(self, theta: Floats) -> Floats:
        """The index, with the offset and any fixed effects."""
        index = self.design.index(theta)
        return index if self.offset is None else index + self.offset

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        return self.distribution.link.inverse(matrix @ theta + offset)

    def _estimating_parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The weighted residuals, their gradient, and a basis that they are orthogonal to."""
        moments = self.moments(theta)
        factor, gradient = moments.pearson_factor(self.sample.root_weights), moments.gradient
        if moments.density is not None:
            gradient = scale_rows(self.design.matrix, moments.density)
        instruments = gradient if moments.instruments is None else moments.instruments
        basis = orthonormalize(scale_rows(instruments, factor))[0]
        return scale_rows(moments.residual, factor), scale_rows(gradient, factor), basis

    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        residual, gradient, basis = self._estimating_parts(theta)
        gradient, transform = orthonormalize(gradient)
        columns = np.column_stack([residual, gradient])
        total = basis.T @ columns
        for held in folds:
            left = total - basis[held].T @ columns[held]
            step = np.linalg.lstsq(left[:, 1:], left[:, 0], rcond=1e-7)[0]
            yield theta + self.design.theta(transform @ step)

    def loss(self, theta: Floats) -> Floats:
        mean = self.distribution.link.inverse(self.linear_predictor(theta))
        return self.distribution.resid_dev(self.outcome, mean) ** 2

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        predictor, link = self.linear_predictor(theta), self.distribution.link
        mean, leverage = link.inverse(predictor), self.moments(theta).projection(None).leverage
        residual = (self.outcome - mean) / np.sqrt(1 - leverage.mean())
        return link.inverse(predictor + shift) + additive_noise(self.sample, mean, residual, ranks)

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        """Lags of the outcome are rebuilt. Each pass settles at least one more period."""
        columns = self.design.raw.T
        if not (len(columns) and (lags := find_lags(self.sample, self.outcome, columns))):
            return super().simulate(theta, rng, shift)
        # With a lag in it, a model is right only if its errors are not serially correlated.
        ranks, outcome, before = rng.random(len(self.outcome)), self.outcome, self.outcome + np.inf
        while np.abs(outcome - before).max() > 1e-10 * self.outcome.std():
            moved = shift + theta @ (with_lags(columns, lags, outcome) - columns)
            outcome, before = self.draw_outcome(theta, ranks, moved), outcome
        design = Design(with_lags(columns, lags, outcome).T, self.design.names)
        sample = sample_with_lags(self.sample, self.outcome, outcome)
        return replace(self.with_design(design), sample=sample).with_outcome(outcome)
