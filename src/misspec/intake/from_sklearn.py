"""A model from a fitted scikit-learn estimator, with its X and y."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from misspec.errors import InputError, listing
from misspec.intake.columns import is_numeric
from misspec.intake.confirm import CONVERGED_GAP, remarked
from misspec.intake.formula.matrices import MAX_COLUMNS
from misspec.intake.request import Request
from misspec.intake.rows import as_frame, select_rows
from misspec.models.base import About, Model, Sample
from misspec.models.design import Design
from misspec.models.linear import LinearModel
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import Floats

PENALISED_LINEAR = (
    *("Lasso", "LassoCV", "LassoLars", "LassoLarsCV", "LassoLarsIC"),
    *("Ridge", "RidgeCV", "ElasticNet", "ElasticNetCV"),
)
GLM_FAMILIES = {
    "LogisticRegression": "logit",
    "LogisticRegressionCV": "logit",
    "PoissonRegressor": "poisson",
    "GammaRegressor": "gamma",
}
SUPPORTED = ("LinearRegression", *PENALISED_LINEAR, *GLM_FAMILIES)
OUTCOME = "(outcome)"
MISMATCH_T = 3


def build(request: Request) -> Model:
    estimator, features, target, roles = (
        request.model,
        request.data,
        request.y,
        request.roles.for_data(request.data),
    )
    kind = type(estimator).__name__
    _check_estimator(estimator, kind)
    if features is None or target is None:
        raise InputError(f"A {kind} does not keep its data: call spec_test(estimator, X, y).")
    if roles.offset is not None or roles.exposure is not None:
        raise InputError(f"{kind} has no offset or exposure; use a formula or statsmodels.")
    if roles.absorb is not None:
        raise InputError("`absorb` needs a formula.")
    frame, names = _features(estimator, features)
    target = np.squeeze(np.asarray(target))
    if target.shape != (len(frame),):
        raise InputError(f"y has shape {target.shape}, but X has {len(frame)} rows.")
    chosen = select_rows(frame.assign(**{OUTCOME: target}), [*names, OUTCOME], roles)
    if text := [name for name in names if not is_numeric(chosen.frame[name])]:
        raise InputError(f"X must be numeric, as it was for the fit, but {listing(text)} is not.")
    sample = chosen.sample({name: chosen.frame[name] for name in names})
    matrix = chosen.frame[names].to_numpy(dtype=float)
    theta = np.ravel(estimator.coef_)
    if estimator.fit_intercept:
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        names, theta = ["Intercept", *names], np.append(estimator.intercept_, theta)
    design = Design(matrix, names)
    outcome = chosen.frame[OUTCOME]
    about = About(f"scikit-learn {kind} on {estimator.n_features_in_} features")
    if kind in GLM_FAMILIES:
        model = _generalized(estimator, sample, about, design, outcome)
    else:
        model = LinearModel(sample, about, design, outcome.to_numpy(dtype=float))
    cautions = list(_mismatch_cautions(model, theta))
    if kind in PENALISED_LINEAR:
        model.given_theta = theta
    elif kind == "LinearRegression" and model.estimation_gap(theta) > CONVERGED_GAP:
        note = (
            "θ was estimated again: the fit saw other rows or weights. If it had a sample_weight, "
            "pass that as `weights`."
        )
        remarked(model, [note])
    return remarked(model, cautions=cautions, chosen=chosen)


def _generalized(
    estimator: Any, sample: Sample, about: About, design: Design, outcome: pd.Series
) -> IndexModel:
    from misspec.models.glm import GeneralizedLinearModel, check_outcome, named_family

    family = GLM_FAMILIES[type(estimator).__name__]
    if family == "logit":
        if not outcome.isin(estimator.classes_).all():
            raise InputError(f"y holds values other than {listing(estimator.classes_)}.")
        outcome = outcome == estimator.classes_[1]
    values = outcome.to_numpy(dtype=float)
    check_outcome(family, values, "y")
    # Through a nonlinear link, shrinkage bends the mean and would itself look like misfit.
    about = replace(about, notes=("θ was estimated again, without the penalty.",))
    return GeneralizedLinearModel(sample, about, design, values, named_family(family))


def _mismatch_cautions(model: IndexModel, theta: Floats) -> Iterator[str]:
    """On the rows that it saw, a fit's outcome rises one for one with its prediction, or faster
    under a penalty. That fails if X or y has since been sorted, scaled or swapped."""
    with np.errstate(all="ignore"):
        moments = model.moments(theta)
        fitted = moments.outcome - moments.residual
        fitted = fitted - fitted.mean()
        terms = fitted * (moments.residual - moments.residual.mean())
        is_clear = terms.sum() < -MISMATCH_T * np.linalg.norm(terms - terms.mean())
        if not np.isfinite(terms).all() or (is_clear and terms.sum() < -0.5 * fitted @ fitted):
            yield (
                "The estimator predicts this y poorly from this X, so they do not line up with "
                "the data that it was fitted on. Was one of them sorted or changed?"
            )


def _check_estimator(estimator: Any, kind: str) -> None:
    if kind not in SUPPORTED:
        hint = " Pass its last step, with the transformed X." if kind == "Pipeline" else ""
        raise InputError(
            f"scikit-learn's {kind} is not supported; these are: {', '.join(SUPPORTED)}.{hint}"
        )
    if not hasattr(estimator, "coef_"):
        raise InputError(f"The {kind} is not fitted yet.")
    if np.size(estimator.coef_) != estimator.n_features_in_:
        raise InputError(f"A {kind} with several outputs or more than two classes is unsupported.")
    if getattr(estimator, "class_weight", None) is not None:
        raise InputError("class_weight distorts the fitted probabilities; fit without it.")
    if getattr(estimator, "positive", False):
        raise InputError("positive=True constrains θ, which the tests cannot honour.")


def _features(estimator: Any, features: Any) -> tuple[pd.DataFrame, list[str]]:
    """X as a table, and the columns that the estimator was fitted on."""
    if estimator.n_features_in_ > MAX_COLUMNS:
        raise InputError(f"X has {estimator.n_features_in_:,} columns; the limit is {MAX_COLUMNS}.")
    fitted_names = [str(name) for name in getattr(estimator, "feature_names_in_", ())]
    if hasattr(features, "columns"):
        frame = as_frame(features)
        if fitted_names:
            return frame, fitted_names
    else:
        matrix = features.toarray() if sparse.issparse(features) else np.asarray(features)
        frame = pd.DataFrame(matrix).rename(columns=lambda j: f"x{j + 1}")
    if frame.shape[1] != estimator.n_features_in_:
        raise InputError(f"X has {frame.shape[1]} columns; the fit had {estimator.n_features_in_}.")
    names = fitted_names or list(frame.columns)
    return frame.set_axis(names, axis=1), names
