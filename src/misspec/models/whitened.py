"""A marginal mean whose rows have a working covariance V, as in mixed models, GEE and GLS."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from misspec.errors import InputError
from misspec.models.base import Model, Moments, Traits
from misspec.numerics.arrays import Floats, Ints, Rows
from misspec.numerics.projection import scale_rows

# Multiplies each column by V⁻¹.
Precision = Callable[[Floats], Floats]


@dataclass
class WhitenedModel(Model):
    """The score along w is wᵀV⁻¹e. So the residual and the gradient are multiplied by V⁻¹, and the
    plain gradient is their instrument. A wrong V costs power, not size."""

    mean: Model
    precision: Precision

    @property
    def names(self) -> list[str]:
        return self.mean.names

    @property
    def traits(self) -> Traits:
        return replace(self.mean.traits, has_own_theta=True, law="")

    @property
    def null(self) -> str:
        return "the model gives the right marginal mean, given the covariates of all related rows"

    def estimate(self, rows: Rows) -> Floats:
        raise InputError("A model with a working covariance brings its own θ.")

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
        return replace(
            plain,
            residual=whitened[:, 0],
            gradient=whitened[:, 1:],
            instruments=plain.gradient,
            probability=None,
        )


def by_group(groups: list[Ints], solve: Callable[[int, Floats], Floats]) -> Precision:
    """`solve` applies the j-th group's V⁻¹ to its rows."""

    def precision(values: Floats) -> Floats:
        result = np.empty_like(values)
        for j, rows in enumerate(groups):
            result[rows] = solve(j, values[rows])
        return result

    return precision
