"""A fitted statsmodels result, with its own weights and clusters."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from misspec.errors import Ambiguous, InputError, counted
from misspec.intake.columns import with_columns
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.formula.outline import outline
from misspec.intake.formula.spelling import refuse_surprises
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.rows import has_labels
from misspec.intake.statsmodels.autoregression import read as read_autoregression
from misspec.intake.statsmodels.covariances import PRECISIONS
from misspec.intake.statsmodels.options import HONOURED, ignored_notes, option_of, own_roles
from misspec.intake.statsmodels.systems import SYSTEMS
from misspec.intake.statsmodels.unsupported import unsupported
from misspec.models.design import distinct_names
from misspec.models.glm import with_distribution
from misspec.models.table import ModelOptions


def read(request: Request) -> Record:
    """`data` is optional: a table, row for row with the fit's, in which to look up names."""
    if type(getattr(request.model, "model", None)).__name__ == "AutoReg":
        return read_autoregression(request.model)
    result, model = request.model, _checked(request.model)
    kind, formula = type(model).__name__, str(getattr(model, "formula", None) or "")
    dropped = getattr(model.data, "missing_row_idx", None) or []
    total, table = len(model.endog) + len(dropped), getattr(model.data, "frame", None)
    labels = model.data.row_labels if table is None or has_labels(table) else None
    held = {**vars(model), **vars(model.data)}
    places = ("model_spec", "design_info", "model_spec_linear", "design_info_linear")
    terms = next((held[name] for name in places if held.get(name) is not None), None)
    design = pd.DataFrame(model.exog, columns=_design_names(model, terms), copy=False)
    columns = counted(design.shape[1], "column")
    _refuse_unmeant(formula, design)
    record = Record(
        f"{formula or f'{model.endog_names} on {columns}'}  (statsmodels {kind})",
        FittedRows(np.delete(np.arange(total), dropped), total, labels),
        pd.DataFrame({str(model.endog_names): np.asarray(model.endog)}),
        design,
        Estimate(np.asarray(result.params, dtype=float), is_penalised=_is_penalised(result)),
        table=None if terms is None else table,
        formula=formula,
        terms=terms,
        roles=own_roles(result),
        counts=option_of(model, "freq_weights", 1),
        notes=tuple(ignored_notes(model)),
    )
    if kind in SYSTEMS:
        height = None if record.estimate.is_penalised else float(result.llf)
        return SYSTEMS[kind](result, _estimated(record, log_likelihood=height))
    return _single_index(result, record)


def _estimated(record: Record, **changes: Any) -> Record:
    return replace(record, estimate=replace(record.estimate, **changes))


def _single_index(result: Any, record: Record) -> Record:
    model, kind = result.model, type(result.model).__name__
    if kind == "QuantReg":
        return replace(record, options=ModelOptions(family="quantile", quantile=result.q))
    if kind == "IV2SLS":
        names = model.instrument_names
        names = [f"z{j + 1}" for j in range(model.instrument.shape[1])] if names is None else names
        instruments = pd.DataFrame(np.asarray(model.instrument), columns=distinct_names(names))
        record = replace(record, instruments=instruments, terms=None, table=None)
    elif kind in ("Logit", "Probit", "Poisson"):
        record = replace(record, options=ModelOptions(family=kind.lower()))
    elif kind not in ("OLS", "WLS", "MixedLM", "GLSAR"):
        record = replace(record, build=partial(with_distribution, _distribution(result)))
    if kind in PRECISIONS:
        record = replace(record, replaceable=("cluster",))
        return _estimated(record, precision=PRECISIONS[kind](result))
    if kind == "GLMGam":
        names = [str(name) for name in model.smoother.variable_names]
        values = np.asarray(model.smoother.x, dtype=float).reshape(len(model.endog), -1).T
        linear = record.design.iloc[:, : -model.smoother.dim_basis]
        record = replace(
            record, covariates=with_columns(linear, dict(zip(names, values, strict=True)))
        )
        return _estimated(record, smooths=tuple(names), is_penalised=False)
    if kind in ("OLS", "WLS", "IV2SLS") or record.estimate.is_penalised:
        return _estimated(record, is_exact=True)
    solver = getattr(result, "mle_settings", {}).get("optimizer") or getattr(result, "method", "")
    is_exact = solver in ("newton", "IRLS") and not kind.startswith("Negative")
    return _estimated(record, fitted=np.asarray(result.predict()), is_exact=is_exact)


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


def _design_names(model: Any, terms: Any) -> list[str]:
    """A model's list of names also holds its other equation's, and its further parameters'."""
    width, first = model.exog.shape[1], getattr(model, "k_inflate", 0)
    if terms is not None and len(terms.column_names) == width:
        return distinct_names(terms.column_names)
    if type(model).__name__ == "HurdleCountModel" and len(model.exog_names) > width:
        first = width
    return distinct_names(model.exog_names[first : first + width])


def _distribution(result: Any) -> Any:
    model = result.model
    if not type(model).__name__.startswith("NegativeBinomial"):
        return model.family
    if getattr(model, "loglike_method", "") == "nb1" or getattr(model, "parameterization", 2) == 1:
        # A variance proportional to the mean weights the rows as Poisson's does.
        return families.Poisson()
    has_alpha = len(result.params) > model.exog.shape[1]
    return families.NegativeBinomial(
        alpha=max(np.asarray(result.params)[-1], 1e-8) if has_alpha else 1.0
    )


def _refuse_unmeant(formula: str, design: pd.DataFrame) -> None:
    left = formula.partition("~")[0].strip()
    if re.search(r"[-*/]", outline(left)):
        raise Ambiguous(f"statsmodels does no arithmetic in {left!r}. For that, fit I({left}).")
    words = set(re.findall(r"\w+", formula)) - {"0", "1"}
    refuse_surprises(formula, words - {name.partition("[")[0] for name in design if "[" in name})
