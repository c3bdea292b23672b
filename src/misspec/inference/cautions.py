"""Combinations of test and model whose size is known to be off."""

import numpy as np

from misspec.inference.multipliers import multiplier_of
from misspec.models.base import Fit
from misspec.settings import METHOD_LABELS, QUADRATIC_METHODS, SVM_METHODS, Settings

# From about this many columns on, a kernel matrix is mostly its diagonal.
MANY_COLUMNS = {"gp": 10, "icm": 6}
# Parameters per row from which the shrinkage of fitted residuals shows in the size.
CROWDED = 0.12
HIGH_LEVERAGE = 0.25


def cautions_for(fit: Fit, method: str, inference: str, settings: Settings) -> list[str]:
    label, cautions = METHOD_LABELS[method], []
    columns = len(fit.sample.covariates.columns)
    if method == "kcm":
        cautions.append(
            "The KCM bootstrap ignores that θ was estimated, so it rejects far less often than "
            "its level says. A large p-value means little."
        )
    elif columns > MANY_COLUMNS.get(method, columns):
        cautions.append(
            f"With {columns} covariates the {label} test rejects less often than its level says. "
            "A large p-value means little."
        )
    elif method == "icm" and fit.about.kind == "iv":
        cautions.append("With instruments the ICM test rejects less often than its level says.")
    if method in QUADRATIC_METHODS and multiplier_of(method, settings) == "rademacher":
        cautions.append(f"With Rademacher multipliers the {label} test can reject far too often.")
    if method in SVM_METHODS and inference == "analytic" and settings.variance == "paper":
        cautions.append(
            "The paper's variance is too large when the model has an intercept, and the p-value "
            "with it. variance='projected' corrects that."
        )
    if method in SVM_METHODS and len(fit.theta) > CROWDED * len(fit.sample):
        cautions.append(
            f"With {len(fit.theta)} parameters for {len(fit.sample)} rows the {label} test rejects "
            "too often. The adaptive test corrects for that."
        )
    elif method in SVM_METHODS and _has_high_leverage(fit):
        cautions.append(
            f"A few rows have high leverage, so the {label} test can reject too often. "
            "The adaptive test corrects for that."
        )
    is_linear = fit.about.kind in ("gaussian", "penalised", "iv")
    if method in SVM_METHODS and settings.theta_from == "train" and not is_linear:
        cautions.append("In a nonlinear model, θ from few training rows can distort the size.")
    return cautions


def _has_high_leverage(fit: Fit) -> bool:
    leverage = fit.evened.projection.leverage
    # A row that is fitted exactly, like the only one of its level, drops out harmlessly.
    return bool(np.any((leverage > max(HIGH_LEVERAGE, 5 * leverage.mean())) & (leverage < 0.999)))
