"""A model from a fitted scikit-learn estimator or pipeline, with its X and y."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError, listing
from misspec.intake.columns import is_numeric
from misspec.intake.confirm import CONVERGED_GAP, described, remarked
from misspec.intake.features import OUTCOME, feature_table, mismatch_cautions
from misspec.intake.formula.matrices import MAX_COLUMNS
from misspec.intake.pipelines import design_names, inputs_in_use, pipeline_cautions, transformed
from misspec.intake.request import Request
from misspec.intake.rows import select_rows
from misspec.models.base import Model
from misspec.models.choice import model_for
from misspec.models.design import Design
from misspec.models.regression import IndexModel, Regression
from misspec.models.table import ModelOptions
from misspec.models.wide import is_wide
from misspec.numerics.arrays import Floats

PENALISED_LINEAR = (
    *("Lasso", "LassoCV", "LassoLars", "LassoLarsCV", "LassoLarsIC"),
    *("Ridge", "RidgeCV", "ElasticNet", "ElasticNetCV"),
)
FAMILIES = {
    **dict.fromkeys(("LinearRegression", *PENALISED_LINEAR), "gaussian"),
    "LogisticRegression": "logit",
    "LogisticRegressionCV": "logit",
    "PoissonRegressor": "poisson",
    "GammaRegressor": "gamma",
    "TweedieRegressor": "tweedie",
}


def build(request: Request) -> Model:
    whole = getattr(request.model, "best_estimator_", request.model)
    steps, estimator = _last_step(whole)
    kind, roles = type(estimator).__name__, request.roles.for_data(request.data)
    _check_estimator(estimator, kind)
    if roles.offset is not None or roles.exposure is not None:
        raise InputError(f"{kind} has no offset or exposure; use a formula or statsmodels.")
    fitted_names = [str(name) for name in getattr(whole, "feature_names_in_", ())]
    width = getattr(
        whole, "n_features_in_", np.shape(request.data)[-1] if request.data is not None else 0
    )
    frame, names = feature_table(request, width, fitted_names)
    chosen = select_rows(frame, [*([] if steps else names), OUTCOME], roles)
    if steps:
        if absent := [name for name in names if name not in frame]:
            raise InputError(f"X lacks {listing(absent)}, which the pipeline was fitted on.")
        inputs = frame[names].iloc[chosen.row].reset_index(drop=True)
        matrix, sample = transformed(steps, inputs), chosen.sample(inputs_in_use(steps, inputs))
        names = design_names(steps, matrix.shape[1])
    else:
        if text := [name for name in names if not is_numeric(chosen.frame[name])]:
            raise InputError(
                f"X must be numeric, as it was for the fit, but {listing(text)} is not."
            )
        matrix = chosen.frame[names].to_numpy(dtype=float)
        sample = chosen.sample({name: chosen.frame[name] for name in names})
    theta = np.ravel(estimator.coef_)
    if estimator.fit_intercept:
        matrix = np.column_stack([np.ones(len(matrix)), matrix])
        names, theta = ["Intercept", *names], np.append(estimator.intercept_, theta)
    outcome, categories = _coded(estimator, chosen.frame[OUTCOME])
    regression = Regression(
        sample, "", Design(matrix, names), outcome[:, None], "y", categories=categories
    )
    model = _model(estimator, regression, theta)
    what = f"{kind} in a pipeline" if steps else kind
    description = f"scikit-learn {what} on {width} features"
    model = described(model, description=description, term_place="as a feature")
    return remarked(model, cautions=pipeline_cautions(steps) if steps else (), chosen=chosen)


def _last_step(estimator: Any) -> tuple[Any, Any]:
    """The transformers of a pipeline, if there are any, and its estimator."""
    steps = []
    while hasattr(estimator, "steps"):
        steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        estimator = getattr(estimator.steps[-1][1], "best_estimator_", estimator.steps[-1][1])
    if not steps:
        return None, estimator
    from sklearn.pipeline import make_pipeline

    return make_pipeline(*steps), estimator


def _coded(estimator: Any, outcome: pd.Series) -> tuple[Floats, tuple[str, ...]]:
    if not hasattr(estimator, "classes_"):
        return outcome.to_numpy(dtype=float), ()
    codes = pd.Index(estimator.classes_).get_indexer(outcome)
    if (codes < 0).any():
        raise InputError(f"y holds values other than {listing(estimator.classes_)}.")
    return 1.0 * codes, tuple(map(str, estimator.classes_))


def _model(estimator: Any, regression: Regression, theta: Floats) -> Model:
    kind = type(estimator).__name__
    family = "multinomial" if len(regression.categories) > 2 else FAMILIES[kind]
    if is_wide(regression) and kind != "LinearRegression" and family in ("gaussian", "logit"):
        return model_for(regression, ModelOptions(family=family, estimator="lasso"))
    if len(regression.design.names) > MAX_COLUMNS:
        raise InputError(
            f"X has {len(regression.design.names):,} columns; the limit is {MAX_COLUMNS}."
        )
    model = model_for(regression, ModelOptions(family=family))
    if isinstance(model, IndexModel):
        model = remarked(model, cautions=mismatch_cautions(model, theta))
    if kind in PENALISED_LINEAR:
        return replace(model, given_theta=theta)
    if family != "gaussian":
        from misspec.models.glm import UNPENALISED

        return remarked(model, [UNPENALISED])
    note = (
        "θ was estimated again: the fit saw other rows or weights. If it had a sample_weight, "
        "pass that as `weights`."
    )
    return remarked(model, [note]) if model.estimation_gap(theta) > CONVERGED_GAP else model


def _check_estimator(estimator: Any, kind: str) -> None:
    if kind not in FAMILIES:
        is_linear = "linear_model" in type(estimator).__module__
        why = (
            f"These are: {', '.join(FAMILIES)}."
            if is_linear
            else "It has no parametric form that could be wrong. "
            "To use it as the test's learner, pass it as `learner`."
        )
        raise InputError(f"scikit-learn's {kind} is not supported. {why}")
    if not hasattr(estimator, "coef_"):
        raise InputError(f"The {kind} is not fitted yet.")
    if np.size(estimator.coef_) != estimator.n_features_in_ and not hasattr(estimator, "classes_"):
        raise InputError(f"A {kind} with several outputs is not supported: test each by itself.")
    if len(getattr(estimator, "classes_", ())) > 2 and (
        getattr(estimator, "multi_class", "") == "ovr" or estimator.solver == "liblinear"
    ):
        raise InputError(
            "One-versus-rest is no multinomial model: test each class against the rest."
        )
    if kind == "TweedieRegressor" and (
        estimator.link == "identity" or (estimator.link == "auto" and estimator.power <= 0)
    ):
        raise InputError("A TweedieRegressor needs the log link; otherwise use Ridge.")
    if getattr(estimator, "class_weight", None) is not None:
        raise InputError("class_weight distorts the fitted probabilities; fit without it.")
    if getattr(estimator, "positive", False):
        raise InputError("positive=True constrains θ, which the tests cannot honour.")
