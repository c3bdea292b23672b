"""Linear conditional means, by least squares or the LASSO."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from misspec.models.base import Model
from misspec.models.fit import Moments, Traits
from misspec.models.regression import IndexModel, Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import ALL_ROWS, Floats, Rows, take
from misspec.numerics.least_squares import long_least_squares
from misspec.numerics.projection import scale_rows

NOISE_UPDATES = 3
# Each estimator has a label, and a share of its penalty that is on absolute values.
PENALTIES = {"lasso": ("LASSO", 1.0), "elasticnet": ("elastic net", 0.5), "ridge": ("ridge", 0.0)}


def build(regression: Regression, options: ModelOptions) -> Model:
    if options.estimator == "ols":
        return LinearModel(*regression.parts("gaussian"))
    label, share = PENALTIES[options.estimator]
    return LassoModel(*regression.parts(label), options.penalty, share)


@dataclass(frozen=True)
class LinearModel(IndexModel):
    """A `given_theta` is a penalised one: least squares is always solved here."""

    @property
    def traits(self) -> Traits:
        is_given = self.given_theta is not None
        return Traits(
            is_linear=True,
            is_least_squares=not self.about.smooths,
            law="" if is_given else "normal",
            has_own_theta=is_given,
        )

    def estimate(self, rows: Rows) -> Floats:
        root, outcome = self.sample.root_weights, self.outcome_less_offset
        if rows is ALL_ROWS:
            theta = long_least_squares(self.design.matrix, outcome, root)
            if theta is not None:
                return self.design.theta(theta)
        basis, transform = self.design.basis(rows, root)
        return self.design.theta(transform @ (basis.T @ scale_rows(outcome, root)[rows]))

    def moments(self, theta: Floats) -> Moments:
        index, outcome = self.design.index(theta), self.outcome_less_offset
        return Moments(outcome, outcome - index, self.design.matrix, index=index)


@dataclass(frozen=True)
class LassoModel(LinearModel):
    """The penalty applies to standardised columns. By default it is σ √(2 log p / n), with σ
    updated from the residuals: this needs no folds, so neither a seed nor independent rows."""

    penalty: float | None = None
    l1_ratio: float = 1.0

    @property
    def traits(self) -> Traits:
        return replace(super().traits, has_own_theta=True, law="")

    def estimate(self, rows: Rows) -> Floats:
        from sklearn.linear_model import ElasticNet

        matrix, outcome = self.design.matrix[rows], self.outcome_less_offset[rows]
        varies = np.ptp(matrix, axis=0) > 0
        constant = np.flatnonzero(~varies & (matrix[0] != 0))
        centred = np.zeros(len(varies))
        if not varies.any():
            return super().estimate(rows)
        spread = matrix[:, varies].std(axis=0)
        scaled = matrix[:, varies] / spread
        rate = np.sqrt(2 * np.log(max(varies.sum(), 2)) / len(outcome))
        lasso = ElasticNet(l1_ratio=self.l1_ratio, fit_intercept=bool(len(constant)))
        lasso.set_params(warm_start=True, tol=1e-8, max_iter=5000)
        residual = outcome
        with warnings.catch_warnings():
            # The projection makes the test insensitive to the last digits of θ.
            warnings.simplefilter("ignore", UserWarning)
            for _ in range(1 if self.penalty else NOISE_UPDATES):
                lasso.alpha = self.penalty or rate * residual.std() or rate
                lasso.fit(scaled, outcome, sample_weight=take(self.sample.weights, rows))
                residual = outcome - scaled @ lasso.coef_ - lasso.intercept_
        centred[varies] = lasso.coef_ / spread
        centred[constant[:1]] = lasso.intercept_ / matrix[0, constant[:1]]
        return self.design.theta(centred)
