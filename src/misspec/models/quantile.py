"""Linear quantile regression."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from misspec.doubts import Caution, Doubt
from misspec.errors import InputError
from misspec.models.base import Model, Restated
from misspec.models.fit import Moments, Traits
from misspec.models.noise import additive_noise
from misspec.models.regression import IndexModel, Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats, Rows
from misspec.numerics.projection import scale_rows

# Residuals below this share of their typical size lie on the fitted surface.
ON_THE_SURFACE = 1e-5
MAX_TIED_SHARE = 0.02
FEW_VALUES = "The outcome takes few values, and the quantile test assumes a continuous one."
MIN_ROWS_IN_TAIL = 10


def build(regression: Regression, options: ModelOptions) -> Model:
    return QuantileModel(*regression.parts("quantile"), options.quantile or 0.5)


@dataclass(frozen=True)
class QuantileModel(IndexModel):
    quantile: float

    traits = Traits(has_known_law=True)
    has_working_regression = False
    loss_name, chi_square_factor = "mean check loss", 2.0
    effects_on = "the outcome's quantile"
    measure = "the share of rows below the fitted quantile", True

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family="quantile", quantile=self.quantile))

    @property
    def null(self) -> str:
        return f"the model gives the right conditional {self.quantile:g} quantile"

    def estimate(self, rows: Rows) -> Floats:
        from statsmodels.regression.quantile_regression import QuantReg

        # The check loss is homogeneous, so scaling a row weights it.
        weights = self.sample.weights
        weights = None if weights is None else weights / weights.mean()
        basis, transform = self.design.basis(rows, weights)
        outcome = scale_rows(self.outcome_less_offset, weights)[rows]
        # The solver's tolerances are absolute: give it a problem of unit scale.
        start = basis.T @ outcome
        left = outcome - basis @ start
        scale, root_n = np.abs(left).mean() or 1.0, np.sqrt(len(outcome))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            step = QuantReg(left / scale, basis * root_n).fit(self.quantile, max_iter=2000).params
        return self.design.theta(transform @ (start + step * scale * root_n))

    def moments(self, theta: Floats) -> Moments:
        index = self.design.index(theta)
        gap = self.outcome_less_offset - index
        # Counting the rows above makes a positive residual mean a fit that is too low.
        expected = np.full(len(gap), 1 - self.quantile)
        # The fit passes through some rows; rounding must not decide their side.
        on_surface = np.abs(gap) <= ON_THE_SURFACE * np.abs(gap).mean()
        above = np.where(on_surface, expected, gap > 0)
        # Powell's kernel estimate is right on average, which is all that the projection needs.
        bandwidth = self._bandwidth(gap)
        kernel = np.exp(-0.5 * (gap / bandwidth) ** 2)
        return Moments(
            above,
            above - expected,
            self.design.matrix * kernel[:, None],
            instruments=self.design.matrix,
            index=index,
            variance=expected * (1 - expected),
            probability=expected if self.sample.weights is None else None,
            density=kernel / (bandwidth * np.sqrt(2 * np.pi)),
            measured=self.outcome,
        )

    def loss(self, theta: Floats) -> Floats:
        gap = self.outcome - self.linear_predictor(theta)
        return gap * (self.quantile - (gap < 0))

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        fitted = self.linear_predictor(theta)
        gap = self.outcome - fitted
        # The fit passes through some rows, which would put a point mass at the quantile.
        is_free = np.abs(gap) > ON_THE_SURFACE * np.abs(gap).mean()
        gap[~is_free] = np.quantile(gap[is_free], ranks[::-1][~is_free])
        return fitted + shift + additive_noise(self.sample, fitted, gap, ranks, self.quantile)

    def estimation_gap(self, theta: Floats) -> float:
        """The rows on the fitted surface may count on either side, which leaves some slack."""
        slack = len(theta) ** 2 / len(self.outcome) / (self.quantile * (1 - self.quantile))
        return max(super().estimation_gap(theta) - 2 * slack, 0)

    def check(self, moments: Moments) -> Sequence[Caution]:
        rows = len(moments.residual)
        if rows * min(self.quantile, 1 - self.quantile) < MIN_ROWS_IN_TAIL:
            raise InputError(f"Too few rows lie beyond quantile {self.quantile:g} to test it.")
        outcome = self.outcome_less_offset
        if np.abs(outcome - moments.index).mean() <= 1e-9 * outcome.std():
            raise InputError("The model is a perfect fit, so there is nothing to test.")
        tied = int(np.sum(moments.residual == 0))
        if tied - len(self.names) > max(MAX_TIED_SHARE * rows, 2):
            raise InputError(
                f"{tied} rows lie exactly on the fitted quantile, so the outcome is discrete or "
                "censored there. The quantile test needs a continuous outcome."
            )
        if len(np.unique(outcome)) < min(rows / 10, 30):
            return [Doubt(FEW_VALUES, "Model it as an ordered or a count outcome.", "rejection")]
        return []

    def _bandwidth(self, gap: Floats) -> float:
        """Hall and Sheather's rule, moved from the probability scale to the outcome's."""
        tau, z = self.quantile, ndtri(self.quantile)
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        width = (ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z**2 + 1) / len(gap)) ** (1 / 3)
        low, high = np.quantile(gap, np.clip([tau - width, tau + width], 0, 1))
        return float(high - low) or float(np.abs(gap).mean()) or 1.0
