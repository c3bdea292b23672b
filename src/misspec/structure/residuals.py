"""The residuals in which dependence is sought. A misfit makes rows with like covariates look
dependent, so a correlation is also measured on what a flexible fit leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Self

import numpy as np
from scipy.special import chdtrc

from misspec.dependence.correlation import Correlation
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, blocks
from misspec.numerics.projection import leverage_in, orthonormalize, scale_rows, unfitted
from misspec.structure.sorting import FEW_VALUES, flexible

MIN_PAIRS = 15
# A flexible fit explains a correlation if it leaves less than this share of it.
LEFT_SHARE = 0.5
# Paired rows share a covariate if its ranks correlate so well.
SHARED = 0.3
# With more knots than this, a function of time would follow truly dependent errors too. One of a
# covariate by which the rows are nearly sorted needs the second number.
KNOTS, SORTED_KNOTS, NEARLY_SORTED = 6, 12, 0.85
MOST_SHARED, MOST_PRODUCTS = 8, 60
BLOCK_COLUMNS = 32


@dataclass(frozen=True)
class Partialled:
    """Residuals that are orthogonal to a basis."""

    residual: Floats
    basis: Floats

    @classmethod
    def of(cls, fit: Fit, sorting: Floats | None = None) -> Self:
        """On the Pearson scale, less what fitting and any `sorting` have done to them."""
        moments, factor = fit.moments, fit.moments.pearson_factor(fit.sample.root_weights)
        ones = np.ones((len(fit.sample), 1))
        sorting = ones if sorting is None else sorting
        # Beside functions of the outcome, the model's own columns would leave no residual. A time
        # at risk is one too, and removing it would leave the events, in the order of enrolment.
        if sorting.shape[1] > 1 or fit.traits.is_censored:
            return cls._left(moments.residual, orthonormalize(sorting)[0])
        basis, constants = moments.projection(factor).basis, [scale_rows(ones[:, 0], factor)]
        # Weights that follow the outcome leave the scaled residuals a mean of their own.
        for constant in constants if fit.sample.weights is None else [*constants, ones[:, 0]]:
            left = constant - basis @ (constant @ basis)
            if left @ left > 1e-12 * constant @ constant:
                basis = np.column_stack([basis, left / np.linalg.norm(left)])
        return cls._left(scale_rows(moments.residual, factor), basis)

    @classmethod
    def _left(cls, residual: Floats, basis: Floats) -> Self:
        left = residual - basis @ (basis.T @ residual)
        return cls(left * (left @ left > 1e-12 * residual @ residual), basis)

    def without(self, columns: list[Floats]) -> Self:
        return self._left(self.residual, orthonormalize(np.column_stack([self.basis, *columns]))[0])

    @cached_property
    def squares(self) -> Floats:
        """Each row's variance, by HC2."""
        return self.residual**2 / unfitted(leverage_in(self.basis))

    def correlation(
        self, beside: Callable[[Floats], Floats], degrees: float, inflation: float = 1
    ) -> Correlation:
        """The one-sided test of a positive correlation over pairs of rows. `beside` sums each row's
        partners, and has each pair once. Their products' sum is a quadratic form, as skewed as a
        chi-square with so many `degrees` of freedom. Its variance has this `inflation`."""
        counts, squares = beside(np.ones(len(self.residual))), self.squares
        if (pairs := counts.sum()) < MIN_PAIRS or not squares.any():
            return Correlation(1.0, 0.0)
        # Fitting makes two residuals correlate by minus their entry in the hat matrix.
        total = self.residual @ beside(self.residual)
        for part in (self.basis[:, some] for some in blocks(self.basis.shape[1], BLOCK_COLUMNS)):
            total += np.einsum("ij,ij->i", part, beside(part)) @ squares
        z = total / np.sqrt(inflation * squares @ beside(squares) + 1e-300)
        pvalue = float(chdtrc(degrees, max(degrees + z * np.sqrt(2 * degrees), 0)))
        size = min(max(float(total * len(squares) / (pairs * squares.sum())), -1.0), 1.0)
        return Correlation(pvalue, size, float(pairs / np.count_nonzero(counts)))


def explains(left: Correlation, whole: Correlation) -> bool:
    is_reversed = left.size * whole.size < 0
    return is_reversed or (not left.is_found and left.strength < LEFT_SHARE * whole.strength)


def shared_ranks(covariates: list[Floats], one: Ints, other: Ints) -> list[tuple[Ints, float]]:
    """The ranks of the covariates that these pairs of rows share most, and their correlations."""
    ranks = (np.unique(values, return_inverse=True)[1] for values in covariates)
    pairs: list[tuple[Ints, float]] = [
        (r, 1 - np.mean((r[one] - r[other]) ** 2) / (2 * r.var())) for r in ranks if r.any()
    ]
    return sorted((p for p in pairs if p[1] > SHARED), key=lambda p: -p[1])[:MOST_SHARED]


def smooth_functions(shared: list[tuple[Ints, float]]) -> list[Floats]:
    """A curve in each covariate, or a mean for each of its few values; and their products."""
    columns, lines = list[Floats](), list[list[Floats]]()
    for ranks, correlation in shared:
        if ranks.max() < FEW_VALUES:
            lines.append([1.0 * (ranks == level) for level in range(ranks.max())])
            columns += lines[-1]
        else:
            lines.append([ranks / ranks.max()])
            columns += flexible(ranks, SORTED_KNOTS if correlation > NEARLY_SORTED else KNOTS)
    products = [a * b for pair in combinations(lines, 2) for a, b in product(*pair)]
    return columns + products[:MOST_PRODUCTS]
