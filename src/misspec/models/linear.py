"""Linear conditional means, by least squares or the LASSO."""

import warnings
from dataclasses import dataclass

import numpy as np

from misspec.arrays import Floats, Rows, take
from misspec.models.base import Model, Moments
from misspec.models.design import Design
from misspec.models.projection import scale_rows

NOISE_UPDATES = 3


@dataclass
class IndexModel(Model):
    """A model of `outcome` through the linear index `design @ θ`."""

    design: Design
    outcome: Floats

    @property
    def names(self) -> list[str]:
        return self.design.names


@dataclass
class LinearModel(IndexModel):
    def estimate(self, rows: Rows) -> Floats:
        root = self.sample.root_weights
        basis, transform = self.design.basis(rows, root)
        return self.design.theta(transform @ (basis.T @ scale_rows(self.outcome, root)[rows]))

    def moments(self, theta: Floats) -> Moments:
        index = self.design.index(theta)
        return Moments(self.outcome, self.outcome - index, self.design.matrix, index=index)


@dataclass
class LassoModel(LinearModel):
    """The penalty applies to standardised columns. By default it is σ √(2 log p / n), with σ
    updated from the residuals: this needs no folds, so neither a seed nor independent rows."""

    penalty: float | None = None

    def estimate(self, rows: Rows) -> Floats:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import Lasso

        matrix, outcome = self.design.matrix[rows], self.outcome[rows]
        varies = np.ptp(matrix, axis=0) > 0
        constant = np.flatnonzero(~varies & (matrix[0] != 0))
        centred = np.zeros(len(varies))
        if not varies.any():
            return super().estimate(rows)
        spread = matrix[:, varies].std(axis=0)
        scaled = matrix[:, varies] / spread
        rate = np.sqrt(2 * np.log(max(varies.sum(), 2)) / len(outcome))
        lasso = Lasso(fit_intercept=bool(len(constant)), warm_start=True, tol=1e-8, max_iter=5000)
        residual = outcome
        with warnings.catch_warnings():
            # The projection makes the test insensitive to the last digits of θ.
            warnings.simplefilter("ignore", ConvergenceWarning)
            for _ in range(1 if self.penalty else NOISE_UPDATES):
                lasso.alpha = self.penalty or rate * residual.std() or rate
                lasso.fit(scaled, outcome, sample_weight=take(self.sample.weights, rows))
                residual = outcome - scaled @ lasso.coef_ - lasso.intercept_
        centred[varies] = lasso.coef_ / spread
        centred[constant[:1]] = lasso.intercept_ / matrix[0, constant[:1]]
        return self.design.theta(centred)
