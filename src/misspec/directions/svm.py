"""Li and Song's directions, from a ν-SVM or a one-class SVM."""

from dataclasses import dataclass

import numpy as np

from misspec.arrays import Floats, Ints, take
from misspec.directions.kernels import Kernel, median_distance
from misspec.models.base import Fit
from misspec.models.projection import scale_rows
from misspec.settings import Settings

# The solver holds the whole kernel matrix, and its time grows faster than that.
MAX_SVM_ROWS = 4000
SHIFT_MARGIN = 0.1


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
        rows, position = np.unique(self.support, return_inverse=True)
        return self.kernel.apply(points, points[rows], np.bincount(position, weights=self.eta))


def learn_svm_direction(fit: Fit, train: Ints, method: str, settings: Settings) -> SvmDirection:
    train = train[:MAX_SVM_ROWS]
    points = fit.sample.covariates.matrix(settings.standardize)[train]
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
    if method == "nusvm" and np.abs(residual).max() > 1e-6 * spread:
        solution = _two_classes(gram, np.append(outcome, outcome - residual) / unit, settings.nu)
    if solution is None:
        # Also the ν-SVM's fate when its classes coincide, as after an exact fit to the training
        # rows: one class is all there is.
        solution = _one_class(gram, residual / unit, settings.nu)
    support, coefficients, shifted = solution
    # The paper's scaling: α sums to ν for two classes, and to 1 for one.
    total = settings.nu if (coefficients < 0).any() else 1.0
    alpha = total * np.abs(coefficients) / np.abs(coefficients).sum()
    rows = train[support % len(train)]
    return SvmDirection(kernel, rows, alpha, np.sign(coefficients), shifted[support])


def _shift(values: Floats) -> Floats:
    return values + np.abs(values).max() + SHIFT_MARGIN


def _one_class(gram: Floats, residual: Floats, nu: float) -> tuple[Ints, Floats, Floats]:
    from sklearn.svm import OneClassSVM

    shifted = _shift(residual)
    machine = OneClassSVM(kernel="precomputed", nu=nu, max_iter=_iteration_limit(shifted))
    _solve(machine, gram * np.outer(shifted, shifted), None)
    return machine.support_, machine.dual_coef_[0], shifted


def _two_classes(gram: Floats, values: Floats, nu: float) -> tuple[Ints, Floats, Floats] | None:
    from sklearn.svm import NuSVC

    shifted = _shift(values)
    weighted = np.tile(gram, (2, 2))
    weighted *= shifted
    weighted *= shifted[:, None]
    machine = NuSVC(kernel="precomputed", nu=nu, max_iter=_iteration_limit(shifted))
    try:
        _solve(machine, weighted, np.repeat([1, -1], len(gram)))
    except ValueError as error:
        # A margin of zero makes the solver's rescaled coefficients infinite.
        if "not finite" not in str(error):
            raise
        return None
    return machine.support_, machine.dual_coef_[0], shifted


def _iteration_limit(points: Floats) -> int:
    """Raw outcomes of great size can put the solver's absolute tolerance out of reach."""
    return 100_000 + 100 * len(points)


def _solve(machine: object, gram: Floats, labels: Ints | None) -> None:
    from sklearn import config_context

    with config_context(assume_finite=True, skip_parameter_validation=True):
        machine.fit(gram, labels)  # type: ignore[attr-defined]
