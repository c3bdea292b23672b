"""A model from a fitted statsmodels result, with its own weights and clusters."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from misspec.errors import InputError
from misspec.intake.confirm import (
    adopt_theta,
    confirm_fitted_values,
    described,
    remarked,
    with_smooths,
)
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.outline import outline
from misspec.intake.formula.spelling import surprises
from misspec.intake.request import Request
from misspec.intake.rows import dropped_notes
from misspec.intake.statsmodels.autoregression import build as build_autoregression
from misspec.intake.statsmodels.covariances import PRECISIONS
from misspec.intake.statsmodels.data import design_names, find_data, offset_code
from misspec.intake.statsmodels.options import HONOURED, frequencies, ignored_notes, own_roles
from misspec.intake.statsmodels.systems import SYSTEMS, second_equation, system_model
from misspec.intake.statsmodels.unsupported import unsupported
from misspec.intake.tracing import Traced
from misspec.intake.unformulated import whitened
from misspec.models.base import Model
from misspec.models.choice import model_for
from misspec.models.covariates import matrix_columns
from misspec.models.design import Design
from misspec.models.fit import About, Sample
from misspec.models.glm import GeneralizedLinearModel, named_family
from misspec.models.instrumental import InstrumentalModel
from misspec.models.linear import LinearModel
from misspec.models.quantile import QuantileModel
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.models.wide import COLUMNS_PER_ROW
from misspec.numerics.arrays import Floats, take


def build(request: Request) -> Model:
    """`data` is optional: a table, row for row with the fit's, in which to look up names."""
    if type(getattr(request.model, "model", None)).__name__ == "AutoReg":
        return build_autoregression(request)
    result, model = request.model, _checked(request.model)
    kind = type(model).__name__
    found, traced, notes = find_data(model, request.data)
    if kind == "IV2SLS":
        traced = Traced(
            dict(zip(_instrument_names(model), matrix_columns(model.instrument), strict=True))
        )
    traced.columns = {
        **traced.columns,
        **{n: v for n, v in second_equation(model).items() if n not in traced.columns},
    }
    smooths = _smooths(model, traced) if kind == "GLMGam" else []
    own = own_roles(result)
    chosen = found.select(
        replace(own, offset_code=offset_code(own.offset, found)),
        request.roles,
        replaceable=["cluster"] if kind in PRECISIONS else [],
    )
    rows = slice(None) if not chosen.n_dropped else chosen.row
    sample = chosen.sample({name: v[rows] for name, v in traced.columns.items()}, traced.codes)
    sample = replace(sample, row=found.positions[rows], n_dropped=found.total - len(chosen.row))
    kept: Any = rows
    offset = chosen.offset
    if (repeats := frequencies(model)) is not None:
        copies = np.repeat(np.arange(len(sample)), repeats[rows])
        sample, kept, offset = sample.take(copies), chosen.row[copies], take(offset, copies)

    formula = getattr(model, "formula", None)
    what = formula or f"{model.endog_names} on {model.exog.shape[1]} columns"
    about = About(f"{what}  (statsmodels {kind})")
    is_wide_fit = (
        _is_penalised(result)
        and kind in ("OLS", "WLS", "Logit")
        and model.exog.shape[1] > COLUMNS_PER_ROW * len(sample)
    )
    if is_wide_fit:
        regression = Regression(
            sample,
            str(what),
            _design(model, kept),
            np.asarray(model.endog[kept], float)[:, None],
            "y",
            offset,
        )
        options = ModelOptions(family="logit" if kind == "Logit" else "gaussian", estimator="lasso")
        return remarked(model_for(regression, options), chosen=chosen)
    built = None if kind in SYSTEMS else _model(result, sample, about, kept, offset)
    if built is None:
        outcomes, design = np.asarray(model.endog[kept], float)[:, None], _design(model, kept)
        is_own = not (
            chosen.n_dropped or request.roles.weights is not None or _is_penalised(result)
        )
        built = system_model(
            result, Regression(sample, "", design, outcomes, "y", offset), kept, is_own
        )
        built = described(built, description=about.description)
    elif smooths:
        built = with_smooths(built, np.asarray(result.params), smooths, len(built.names))
    elif kind in PRECISIONS:
        if request.roles.weights is not None:
            raise InputError(f"A {kind} fit cannot be tested under other `weights`.")
        theta = np.asarray(result.params, dtype=float)[: len(built.names)]
        built = whitened(built, PRECISIONS[kind](result), theta, is_whole=not chosen.n_dropped)
    else:
        built = _with_theta(built, result, kept, reweighted=request.roles.weights is not None)
    notes += [*ignored_notes(model), *_dropped_by_the_fit(model, found)]
    cautions = _formula_cautions(formula, traced) if isinstance(formula, str) else ()
    return remarked(built, notes, cautions, chosen, traced.declared)


def _checked(result: Any) -> Any:
    if not hasattr(result, "model"):
        raise InputError(f"The {type(result).__name__} model is not fitted: pass model.fit().")
    model = result.model
    kind = type(model).__name__
    # The name must be exact, since a subclass may mean something else.
    if kind not in HONOURED:
        raise unsupported(kind)
    if model.endog is None:
        raise InputError(
            "The fit's data were removed, by remove_data() or when it was saved. Fit it again."
        )
    if np.ndim(model.endog) != 1 or model.exog is None:
        raise InputError(
            f"This {kind} fit needs one outcome and at least one regressor. For arithmetic to the "
            "left of the ~, write it inside I()."
        )
    if hasattr(result, "constraints") or getattr(model, "constraint", None) is not None:
        raise InputError("A fit with constraints is not supported; substitute them into the model.")
    details = getattr(result, "mle_retvals", None) or {}
    # These fits' variances only weight the rows here, and a system is fitted again anyway.
    is_excused = kind in ("MixedLM", "GLSAR") or kind in SYSTEMS or _is_penalised(result)
    if not (is_excused or np.all(details.get("converged", getattr(result, "converged", True)))):
        raise InputError(
            "The statsmodels fit did not converge. Raise maxiter, or look for separation: "
            "a term that predicts the outcome perfectly."
        )
    if not (np.isfinite(model.endog).all() and np.isfinite(np.sum(model.exog))):
        raise InputError("The fit's data hold missing or infinite values; use missing='drop'.")
    return model


def _is_penalised(result: Any) -> bool:
    name = type(result).__name__
    return "Regularized" in name or "L1" in name or bool(getattr(result, "regularized", False))


def _design(model: Any, kept: Any) -> Design:
    return Design(model.exog[kept], design_names(model))


def _smooths(model: Any, traced: Traced) -> list[str]:
    """Puts each smooth's variable in place of its basis, and returns their names."""
    smoother = model.smoother
    for name in design_names(model)[model.exog.shape[1] - smoother.dim_basis :]:
        traced.columns.pop(name, None)
    names = [str(name) for name in smoother.variable_names]
    traced.columns |= dict(
        zip(names, np.asarray(smoother.x, dtype=float).reshape(len(model.endog), -1).T, strict=True)
    )
    return names


def _model(result: Any, sample: Sample, about: About, kept: Any, offset: Floats | None) -> Model:
    model = result.model
    kind = type(model).__name__
    parts = sample, about, _design(model, kept), np.asarray(model.endog[kept], float), offset
    if kind in ("OLS", "WLS", "MixedLM", "GLSAR"):
        return LinearModel(*parts)
    if kind == "IV2SLS":
        instruments = Design(np.asarray(model.instrument)[kept], _instrument_names(model))
        return InstrumentalModel(*parts, instruments)
    if kind == "QuantReg":
        return QuantileModel(*parts, result.q)
    return GeneralizedLinearModel(*parts, _family(result))


def _family(result: Any) -> Any:
    model = result.model
    if hasattr(model, "family") and type(model).__name__ in ("GLM", "GEE", "GLMGam"):
        return model.family
    if not type(model).__name__.startswith("NegativeBinomial"):
        return named_family(type(model).__name__.lower())
    if getattr(model, "loglike_method", "") == "nb1" or getattr(model, "parameterization", 2) == 1:
        # A variance proportional to the mean weights the rows as Poisson's does.
        return families.Poisson()
    has_alpha = len(result.params) > model.exog.shape[1]
    return families.NegativeBinomial(
        alpha=max(np.asarray(result.params)[-1], 1e-8) if has_alpha else 1.0
    )


def _with_theta(built: Model, result: Any, kept: Any, reweighted: bool) -> Model:
    model, is_penalised = result.model, _is_penalised(result)
    theta = np.asarray(result.params, dtype=float)[: len(built.names)]
    if reweighted or (is_penalised and not isinstance(built, LinearModel)):
        how = "with the weights given" if reweighted else "without the penalty"
        return remarked(built, [f"θ was estimated again, {how}."])
    if is_penalised:
        return replace(built, given_theta=theta)
    # statsmodels' pseudo-inverse loses columns of very different scale.
    sizes = np.abs(model.exog).max(axis=0)
    if sizes.max() > 1e8 * sizes[sizes > 0].min(initial=np.inf):
        return built
    if isinstance(built, GeneralizedLinearModel):
        ours = built.outcome - built.moments(theta).residual
        confirm_fitted_values(ours, np.asarray(result.predict())[kept], "statsmodels")
    solver = getattr(result, "mle_settings", {}).get("optimizer", "") or getattr(
        result, "method", ""
    )
    is_exact = built.traits.is_linear or solver in ("newton", "IRLS")
    return adopt_theta(built, theta, is_exact and not type(model).__name__.startswith("Negative"))


def _dropped_by_the_fit(model: Any, found: FittedRows) -> list[str]:
    if found.table is None or len(found.positions) == found.total:
        return []
    words = re.findall(r"[\w.]+", str(getattr(model, "formula", "")))
    missing = found.table[found.table.columns.intersection(words)].isna().sum()
    return dropped_notes({f"{name!r} is missing": int(count) for name, count in missing.items()})


def _formula_cautions(formula: str, traced: Traced) -> Iterator[str]:
    left = formula.partition("~")[0].strip()
    if re.search(r"[-*/]", outline(left)):
        yield f"statsmodels does no arithmetic in {left!r}. For that, fit I({left})."
    words = set(re.findall(r"\w+", formula))
    factors = {name for name, values in traced.columns.items() if values.dtype.kind not in "fiu"}
    yield from surprises(formula, words - factors - {"0", "1"})


def _instrument_names(model: Any) -> list[str]:
    return [f"z{j + 1}" for j in range(model.instrument.shape[1])]
