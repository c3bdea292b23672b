"""scikit-learn's ν-SVM and one-class SVM on a precomputed kernel."""

from typing import Any

import numpy as np

from misspec.numerics.arrays import Floats, Ints

NU_SVC, ONE_CLASS = 1, 2
Solution = tuple[Ints, Floats]


def solve_svm(gram: Floats, nu: float, two_classes: bool, tolerance: float) -> Solution | None:
    """The support's positions and its α up to sign and scale, or None if the margin is zero.

    With two classes, each has one half of the points.
    """
    labels = np.repeat([1.0, 0.0], len(gram) // 2) if two_classes else np.ones(len(gram))
    # Raw outcomes of great size can put the solver's absolute tolerance out of reach.
    steps = 100_000 + 100 * len(gram)
    options = {"kernel": "precomputed", "nu": nu, "tol": tolerance, "max_iter": steps}
    try:
        support, coefficients = _through_binding(gram, labels, two_classes, options)
    except (ImportError, AttributeError, TypeError):
        return _through_estimator(gram, labels, two_classes, options)
    return (support, coefficients) if np.isfinite(coefficients).all() else None


def _through_binding(gram: Floats, labels: Floats, two_classes: bool, options: Any) -> Solution:
    """What the estimators call. Their input checks take longer than a small solve,
    but the binding is private, so they remain as the fallback."""
    from sklearn.svm import _libsvm

    _libsvm.set_verbosity_wrap(0)
    kind = NU_SVC if two_classes else ONE_CLASS
    support, _, _, coefficients, *_ = _libsvm.fit(
        gram, labels, svm_type=kind, cache_size=200, **options
    )
    return support, coefficients[0]


def _through_estimator(
    gram: Floats, labels: Floats, two_classes: bool, options: Any
) -> Solution | None:
    from sklearn.svm import NuSVC, OneClassSVM

    try:
        machine = (NuSVC if two_classes else OneClassSVM)(**options).fit(gram, labels)
    except ValueError as error:
        if "not finite" in str(error):
            return None
        raise
    return machine.support_, machine.dual_coef_[0]
