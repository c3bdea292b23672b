"""A model from lifelines' `CoxPHFitter`, with the table that it was fitted on."""

import re
from dataclasses import replace

import numpy as np

from misspec.errors import InputError
from misspec.intake.confirm import adopt_likelihood, remarked
from misspec.intake.request import Request
from misspec.intake.rows import as_frame, select_rows
from misspec.models.base import Model
from misspec.models.cox import build as build_cox
from misspec.models.design import Design
from misspec.models.regression import Regression


def build(request: Request) -> Model:
    fit, kind, roles = request.model, type(request.model).__name__, request.roles
    if kind != "CoxPHFitter":
        raise InputError(
            f"lifelines' {kind} is not supported; CoxPHFitter is. For rows with a start and a "
            "stop, use 'Surv(start, stop, event) ~ x' with family='cox' and `cluster`."
        )
    if not hasattr(fit, "_model"):
        raise InputError("The CoxPHFitter is not fitted yet.")
    if fit.baseline_estimation_method != "breslow":
        raise InputError("A CoxPHFitter with a spline or piecewise baseline is not supported.")
    if request.data is None:
        raise InputError("A CoxPHFitter does not keep its data: call spec_test(fit, data).")
    if any(role is not None for role in (roles.offset, roles.exposure, roles.absorb)):
        raise InputError("A CoxPHFitter takes no offset, exposure or `absorb`; use its `strata`.")
    data, strata = (
        as_frame(request.data),
        [fit.strata] if isinstance(fit.strata, str) else fit.strata,
    )
    own = {"weights": fit.weights_col, "cluster": fit.cluster_col, "absorb": strata}
    roles = replace(roles, **{role: value for role, value in own.items() if value})
    outcomes = [name for name in (fit.entry_col, fit.duration_col, fit.event_col) if name]
    words = (
        set(re.findall(r"[\w.]+|(?<=`)[^`]+(?=`)", fit.formula))
        if fit.formula
        else set(map(str, fit.params_.index))
    )
    names = [name for name in data.columns if name in words]
    chosen = select_rows(data, [*outcomes, *names], roles)
    try:
        columns = fit.regressors.transform_df(request.data.iloc[chosen.row])["beta_"][
            fit.params_.index
        ]
    except Exception as error:  # The formula is the user's code.
        raise InputError(f"`data` does not give the fit's columns: {error}") from error
    values = chosen.frame[outcomes].to_numpy(dtype=float)
    if not fit.event_col:
        values = np.column_stack([values, np.ones(len(values))])
    sample = chosen.sample({name: chosen.frame[name] for name in names})
    design = Design(columns.to_numpy(dtype=float), list(columns.columns))
    formula = f"{fit.duration_col} ~ {fit.formula or ' + '.join(names)}"
    regression = Regression(sample, formula, design, values, "", effects=chosen.effect_codes)
    model = build_cox(regression, request.options)
    # Our weights have mean 1, which shifts the log-likelihood.
    is_comparable = not (np.any(fit.penalizer) or chosen.weights is not None or chosen.n_dropped)
    theirs = fit.log_likelihood_ if is_comparable else None
    return remarked(adopt_likelihood(model, fit.params_.to_numpy(), theirs), chosen=chosen)
