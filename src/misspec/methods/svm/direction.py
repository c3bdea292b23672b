"""Li and Song's directions, from a ν-SVM or a one-class SVM."""

from dataclasses import dataclass

import numpy as np

from misspec.methods.kernels import Kernel, median_distance
from misspec.methods.svm.solver import solve_svm
from misspec.models.covariates import Covariates
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, take
from misspec.numerics.projection import scale_rows
from misspec.settings import Settings

# The solver holds the whole kernel matrix, and its time grows faster than that.
MAX_SVM_ROWS = 4000
SHIFT_MARGIN = 0.1
# Any function of the training rows is a valid direction, so its rounding costs no validity.
SINGLE_PRECISION_ROWS = 100_000
# The paper used scikit-learn's default. The tight one leaves nothing to the solver's path.
USUAL_TOLERANCE, TIGHT_TOLERANCE = 1e-3, 1e-7


@dataclass(frozen=True)
class SvmDirection:
    """w(x) = Σ ηⱼ k(x, xⱼ), with η = α · label · shifted, over the support rows."""

    kernel: Kernel
    support: Ints
    alpha: Floats
    label: Floats
    shifted: Floats

    @property
    def eta(self) -> Floats:
        return self.alpha * self.label * self.shifted

    def values(self, points: Floats) -> Floats:
        """The direction at every row of the sample's covariate matrix."""
        rows, eta = self._by_row()
        return self.kernel.apply(points, points[rows], eta)

    def _by_row(self) -> tuple[Ints, Floats]:
        """A row may be a support vector of both classes."""
        rows = np.bincount(self.support).nonzero()[0]
        return rows, np.bincount(self.support, self.eta)[rows]

    def rough_values(self, covariates: Covariates, standardize: bool) -> Floats | None:
        """The same in single precision, where that serves and the rows are many."""
        if (count := covariates.rows) < SINGLE_PRECISION_ROWS:
            return None
        rows, eta = self._by_row()
        centres = covariates.matrix(standardize, rows)
        return self.kernel.roughly(
            lambda some: covariates.matrix(standardize, some).T, count, centres, eta
        )


def learn_svm_direction(
    fit: Fit, train: Ints, two_classes: bool, settings: Settings
) -> SvmDirection:
    fit, train = fit.pearson, train[:MAX_SVM_ROWS]
    points = fit.sample.covariates.matrix(settings.standardize, train)
    kernel = Kernel(settings.kernel, settings.bandwidth or median_distance(points))
    gram = kernel.matrix(points, points)

    root = fit.sample.root_weights
    projection = fit.moments.projection(root, train)
    outcome, residual = (
        projection.of_residual(scale_rows(values[train], take(root, train)))
        for values in (fit.moments.outcome, fit.moments.residual)
    )
    spread = float(fit.moments.residual.std())
    # The paper's margin of 0.1 is in the outcome's units.
    unit = spread if settings.standardize else 1.0
    solution = None
    if two_classes and np.abs(residual).max() > 1e-6 * spread:
        solution = _solve(
            gram, np.append(outcome, outcome - residual) / unit, settings.nu, settings.ridge
        )
    if solution is None:
        # The ν-SVM ends here too when its classes coincide, as after an exact fit to the training
        # rows.
        solution = _solve(gram, residual / unit, settings.nu, 0)
    assert solution is not None
    support, coefficients, shifted = solution
    # As in the paper, α sums to ν for two classes, and to 1 for one. The coefficients' signs are no
    # guide to the labels, since the solver divides by a margin that can be just below 0.
    total = settings.nu if len(shifted) > len(train) else 1.0
    alpha = total * np.abs(coefficients) / np.abs(coefficients).sum()
    label = np.where(support < len(train), 1.0, -1.0)
    return SvmDirection(kernel, train[support % len(train)], alpha, label, shifted[support])


def _solve(
    gram: Floats, values: Floats, nu: float, ridge: float
) -> tuple[Ints, Floats, Floats] | None:
    """`values` has one entry for each training row, or one for each class of each row."""
    shifted = values + np.abs(values).max() + SHIFT_MARGIN
    copies = len(values) // len(gram)
    weighted = np.tile(gram, (copies, copies))
    weighted *= shifted
    weighted *= shifted[:, None]
    if ridge:
        # The two classes overlap, so without this the optimum is w = 0, at many α.
        weighted /= weighted.diagonal().mean()
        weighted[np.diag_indices(len(weighted))] += ridge
    solution = solve_svm(weighted, nu, copies == 2, TIGHT_TOLERANCE if ridge else USUAL_TOLERANCE)
    return None if solution is None else (*solution, shifted)
