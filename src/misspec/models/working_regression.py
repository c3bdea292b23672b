"""The working regression of iteratively reweighted least squares, at a linear model's or a GLM's θ.

It gives leave-one-out predictions and sandwich variances without fitting again.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.dependence.base import Dependence
from misspec.models.fit import Moments
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.projection import Projection, unfitted


@dataclass(frozen=True)
class WorkingRegression:
    index: Floats
    moments: Moments
    # The first makes weighted Pearson residuals, and the second is the working weights' root.
    factor: Floats
    root: Floats
    residual: Floats
    projection: Projection

    @classmethod
    def of(cls, index: Floats, moments: Moments, root_weights: Floats | None) -> Self:
        factor = moments.pearson_factor(
            np.ones(len(index)) if root_weights is None else root_weights
        )
        assert factor is not None
        root = (factor if moments.slope is None else factor * moments.slope).clip(min=1e-6)
        return cls(
            index, moments, factor, root, moments.residual * factor, moments.projection(factor)
        )

    def held_out_index(self, dependence: Dependence, folds: list[Ints]) -> Floats:
        """Without each row where rows stand alone, and otherwise without each fold. It is exact for
        a linear model, and for others one scoring step from the whole fit."""
        basis = self.projection.basis
        if dependence.is_rowwise:
            leverage = self.projection.leverage
            return self.index - self.residual * leverage / unfitted(leverage) / self.root
        shift = np.zeros(len(basis))
        for held in folds:
            own = basis[held]
            left = 1.001 * np.eye(basis.shape[1]) - own.T @ own
            shift[held] = own @ np.linalg.solve(left, self.residual[held] @ own)
        return self.index - shift / self.root
