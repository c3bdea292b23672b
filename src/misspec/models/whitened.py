"""A marginal mean whose rows have a working covariance V, as in mixed models, GEE and GLS."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from misspec.errors import InputError
from misspec.models.base import Restated
from misspec.models.design import Design
from misspec.models.fit import Moments, Traits
from misspec.models.irls import MAX_STEPS
from misspec.models.wrapping import WrappingModel
from misspec.numerics.arrays import Floats, Ints, Rows
from misspec.numerics.projection import scale_rows

# Multiplies each column by V⁻¹.
Precision = Callable[[Floats], Floats]
MARGINAL = (
    "The fit's mean was repaired by least squares or as a GLM, with its groups as clusters. So the "
    "effects can differ from its own coefficients: fit the new formula as before to get those."
)


@dataclass(frozen=True)
class WhitenedModel(WrappingModel):
    """The score along w is wᵀV⁻¹e. So the residual and the gradient are multiplied by V⁻¹, and the
    plain gradient is their instrument. A wrong V costs power, not size."""

    precision: Precision

    @property
    def traits(self) -> Traits:
        return replace(super().traits, is_least_squares=False)

    null = "the model gives the right marginal mean, given the covariates of all related rows"

    def as_formula(self) -> Restated:
        if not self.sample.dependence.n_clusters:
            return super().as_formula()
        mean = replace(self.mean, sample=self.sample, given_theta=None)
        return mean.as_formula()._replace(notes=(MARGINAL,))

    def with_outcome(self, outcome: Floats) -> Self:
        return replace(self, mean=self.mean.with_outcome(outcome), given_theta=None)

    def with_design(self, design: Design) -> Self:
        return replace(self, mean=self.mean.with_design(design), given_theta=None)

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        """The plain residuals show the dependence, which the whitened ones have lost."""
        return replace(self, mean=self.mean.simulate(theta, rng, shift), given_theta=None)

    def estimate(self, rows: Rows) -> Floats:
        """It uses Fisher scoring on all rows, with V held as it is."""
        theta = self.mean.estimate(rows)
        for _ in range(MAX_STEPS):
            if self.estimation_gap(theta) < 1e-12:
                return theta
            moments = self.moments(theta)
            factor = moments.pearson_factor(self.sample.root_weights)
            basis = moments.projection(factor).basis
            slopes, score = (
                basis.T @ scale_rows(part, factor) for part in (moments.gradient, moments.residual)
            )
            theta = theta + self.mean.design.theta(np.linalg.lstsq(slopes, score)[0])
        raise InputError("The fit did not converge. Simplify the model.")

    def moments(self, theta: Floats) -> Moments:
        plain = self.mean.moments(theta)
        root = np.ones(len(plain.residual)) if plain.variance is None else np.sqrt(plain.variance)
        if self.sample.root_weights is not None:
            root = root / self.sample.root_weights
        joined = scale_rows(np.column_stack([plain.residual, plain.gradient]), 1 / root)
        whitened = self.precision(joined)
        # On this scale a misfit keeps about its own size in the residual.
        whitened *= np.sum(joined[:, 0] * whitened[:, 0]) / np.sum(whitened[:, 0] ** 2)
        whitened = scale_rows(whitened, root)
        moments = replace(plain, residual=whitened[:, 0], gradient=whitened[:, 1:])
        return replace(
            moments, instruments=plain.gradient, probability=None, unwhitened=plain.residual
        )


def by_group(groups: list[Ints], solve: Callable[[int, Floats], Floats]) -> Precision:
    """`solve` applies the j-th group's V⁻¹ to its rows."""

    def precision(values: Floats) -> Floats:
        result = np.empty_like(values)
        for j, rows in enumerate(groups):
            result[rows] = solve(j, values[rows])
        return result

    return precision
