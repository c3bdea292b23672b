"""The statistic along one learned direction, with its chi-square p-value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from misspec.dependence.base import Dependence
from misspec.errors import InputError, counted
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, blocks, take
from misspec.numerics.least_squares import LONG_ROWS, long_least_squares
from misspec.numerics.projection import SPAN_ROWS, scale_rows
from misspec.numerics.threads import thread_map

WITHIN_THE_MODEL = (
    "On the test rows the learned direction is zero, or lies within the model, so it can "
    "test nothing. Use standardize=True, another bandwidth, or method='adaptive'."
)


@dataclass(frozen=True)
class Score:
    """The test rows' pieces of the statistic, each already multiplied by its root weight."""

    projected_residual: Floats
    direction: Floats
    projected_direction: Floats
    dependence: Dependence

    @cached_property
    def contribution(self) -> Floats:
        return self.projected_residual * self.projected_direction

    @cached_property
    def _terms(self) -> tuple[Floats, float]:
        return self.dependence.score_terms(self.projected_residual, self.projected_direction)

    def chi_square(self, variance: str) -> float:
        """n T². Both variances share the mean; the paper's takes the spread of other terms."""
        total, units, squares = self.contribution.sum(), self.dependence.n_units, self._terms[1]
        if variance == "paper":
            squares = self.dependence.score_terms(self.projected_residual, self.direction)[1]
        # The terms are centred, unless that would take too much from a two-way variance.
        centred = max(squares - total**2 / units, squares / units)
        return float(total**2 / centred * (units - 1) / units)

    @cached_property
    def drawn_terms(self) -> Floats:
        """What the bootstrap multiplies; their squares add up to the variance."""
        drawn, variance = self._terms
        return drawn * np.sqrt(variance / (drawn @ drawn))

    def analytic_pvalue(self, variance: str) -> float:
        statistic, degrees = self.chi_square(variance), self.dependence.degrees
        return float(chdtrc(1, statistic) if np.isinf(degrees) else fdtrc(1, degrees, statistic))

    @property
    def root_n_mean(self) -> float:
        """|√n μ|, which the bootstrap calibrates."""
        return float(abs(self.contribution.sum()) / np.sqrt(len(self.contribution)))


def score_direction(fit: Fit, test: Ints, values: Floats) -> Score:
    """`values` is the direction at every row of the sample."""
    fit, root = fit.pearson, take(fit.sample.root_weights, test)
    direction = scale_rows(values[test], root)
    residual, projected = _projected_in_place(fit, test, values) or _projected(fit, test, direction)
    if not np.abs(projected).max() > 1e-10 * np.abs(direction).max() > 1e-100:
        raise InputError(WITHIN_THE_MODEL)
    return Score(residual, direction, projected, fit.sample.dependence.take(test))


def _projected(fit: Fit, test: Ints, direction: Floats) -> tuple[Floats, Floats]:
    """The residuals and the direction, on the test rows."""
    projection = fit.moments.projection(root := fit.sample.root_weights, test)
    if len(test) < projection.rank + 5:
        raise InputError(
            f"Too few test rows: {len(test)} for {counted(projection.rank, 'parameter')}. "
            "Lower train_share."
        )
    residual = projection.of_residual(scale_rows(fit.moments.residual[test], take(root, test)))
    return residual, projection.of_direction(direction)


def _projected_in_place(fit: Fit, test: Ints, values: Floats) -> tuple[Floats, Floats] | None:
    """The same, for a long gradient: the other rows get no weight, so that none is copied."""
    gradient, root = fit.moments.gradient, np.zeros(len(values))
    if not fit.moments.is_plain or len(test) < LONG_ROWS:
        return None
    root[test] = 1 if fit.sample.root_weights is None else fit.sample.root_weights[test]
    both = np.array([fit.moments.residual, values])
    if (theta := long_least_squares(gradient, both.T, root)) is None:
        return None

    def projected(rows: slice) -> None:
        both[:, rows] -= theta.T @ gradient[rows].T
        both[:, rows] *= root[rows]

    thread_map(projected, blocks(len(values), SPAN_ROWS))
    return both[0][test], both[1][test]
