"""A fitted scikit-learn estimator or pipeline, with its X and y."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from statsmodels.genmod.families import Gaussian, links

from misspec.errors import InputError, Refusal, listing
from misspec.intake.columns import is_numeric
from misspec.intake.features import OUTCOME, complete_rows, feature_table, with_intercept
from misspec.intake.pipelines import design_names, inputs_in_use, pipeline_cautions, transformed
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.unreadable import predictions_advice
from misspec.models.glm import with_distribution
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats

PENALISED_LINEAR = (
    *("Lasso", "LassoCV", "LassoLars", "LassoLarsCV", "LassoLarsIC"),
    *("Ridge", "RidgeCV", "ElasticNet", "ElasticNetCV"),
)
FAMILIES = dict.fromkeys(("LinearRegression", *PENALISED_LINEAR), "gaussian")
FAMILIES |= dict.fromkeys(("LogisticRegression", "LogisticRegressionCV"), "logit")
FAMILIES |= {f"{name}Regressor": name.lower() for name in ("Poisson", "Gamma", "Tweedie")}


def read(request: Request) -> Record:
    whole = getattr(request.model, "best_estimator_", request.model)
    steps, of_target, estimator = _unwrapped(whole)
    kind = type(estimator).__name__
    try:
        _check_estimator(estimator, kind)
    except Refusal as refusal:
        raise Refusal(f"{refusal} {predictions_advice(whole, request.data, request.y)}") from None
    fitted_names = [str(name) for name in getattr(whole, "feature_names_in_", ())]
    width = getattr(whole, "n_features_in_", None) or (np.shape(request.data) or [0])[-1]
    table, names = feature_table(request, width, fitted_names)
    if absent := [name for name in names if name not in table]:
        raise InputError(f"X lacks {listing(absent)}, which the {kind} was fitted on.")
    rows, frame, notes = complete_rows(request, table, [*([] if steps else names), OUTCOME])
    if steps:
        inputs = table[names].iloc[rows.positions].reset_index(drop=True)
        matrix, (used, cautions) = transformed(steps, inputs), inputs_in_use(steps, inputs)
        covariates, names = inputs[used].infer_objects(), design_names(steps, matrix.shape[1])
    elif text := [name for name in names if not is_numeric(frame[name])]:
        raise InputError(f"X must be numeric, as it was for the fit, but {listing(text)} is not.")
    else:
        covariates, matrix, cautions = frame[names], frame[names].to_numpy(dtype=float), []
    design, theta = with_intercept(estimator, matrix, names)
    outcome, categories = _coded(estimator, frame[OUTCOME])
    for transformer in of_target:
        outcome = np.ravel(transformer.transform(outcome[:, None]))
        notes += ("The test is of the transformed target's mean.",)
    is_normal = kind == "TweedieRegressor" and estimator.power <= 0
    return Record(
        f"scikit-learn {f'{kind} in a pipeline' if steps else kind} on {width} features",
        rows,
        pd.DataFrame({"y": outcome}),
        design,
        Estimate(theta, is_penalised=kind != "LinearRegression"),
        table=table,
        keeps_data=False,
        covariates=covariates,
        categories=categories,
        options=ModelOptions(family="multinomial" if len(categories) > 2 else FAMILIES[kind]),
        build=partial(with_distribution, Gaussian(links.Log())) if is_normal else None,
        term_place="as a feature",
        notes=notes,
        cautions=(*cautions, *(pipeline_cautions(steps) if steps else ())),
    )


def _unwrapped(estimator: Any) -> tuple[Any, list[Any], Any]:
    """The transformers of X as a pipeline, if there are any; those of y; and the estimator."""
    steps, of_target = [], []
    while hasattr(estimator, "steps") or hasattr(estimator, "regressor_"):
        if hasattr(estimator, "steps"):
            steps += [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
            estimator = estimator.steps[-1][1]
        else:
            of_target.append(estimator.transformer_)
            estimator = estimator.regressor_
        estimator = getattr(estimator, "best_estimator_", estimator)
    return make_pipeline(*steps) if steps else None, of_target, estimator


def _coded(estimator: Any, outcome: pd.Series) -> tuple[Floats, tuple[str, ...]]:
    if not hasattr(estimator, "classes_"):
        return outcome.to_numpy(dtype=float), ()
    codes = pd.Index(estimator.classes_).get_indexer(outcome)
    if (codes < 0).any():
        raise InputError(f"y holds values other than {listing(estimator.classes_)}.")
    return 1.0 * codes, tuple(map(str, estimator.classes_))


def _check_estimator(estimator: Any, kind: str) -> None:
    if kind not in (*FAMILIES, "TransformedTargetRegressor"):
        is_linear = "linear_model" in type(estimator).__module__
        why = f"These are: {', '.join(FAMILIES)}." if is_linear else "It has no parametric form."
        raise Refusal(f"A {kind} is not supported as a fit. {why}")
    if not hasattr(estimator, "coef_"):
        raise InputError(f"The {kind} is not fitted yet.")
    if np.prod(estimator.coef_.shape) != estimator.n_features_in_ and not hasattr(
        estimator, "classes_"
    ):
        raise InputError(f"A {kind} with several outputs is not supported: test each by itself.")
    if len(getattr(estimator, "classes_", ())) > 2 and (
        getattr(estimator, "multi_class", "") == "ovr" or estimator.solver == "liblinear"
    ):
        raise Refusal("One-versus-rest is no multinomial model: test each class against the rest.")
    if kind == "TweedieRegressor" and (
        estimator.link == "identity" or (estimator.link == "auto" and estimator.power <= 0)
    ):
        raise InputError("A TweedieRegressor needs the log link; otherwise use Ridge.")
    if getattr(estimator, "class_weight", None) is not None:
        raise Refusal("class_weight distorts the fitted probabilities; fit without it.")
    if getattr(estimator, "positive", False):
        raise Refusal("positive=True constrains θ, which the tests cannot honour.")
