"""lifelines' `CoxPHFitter`, with the table that it was fitted on."""

import pandas as pd

from misspec.errors import InputError
from misspec.formula_code import Code, filled, quoted
from misspec.intake.columns import with_columns
from misspec.intake.features import complete_rows
from misspec.intake.formula.terms import names_in
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame
from misspec.intake.unreadable import STATUS_CODES
from misspec.models.table import ModelOptions


def read(request: Request) -> Record:
    fit, kind = request.model, type(request.model).__name__
    if kind != "CoxPHFitter":
        raise InputError(
            f"lifelines' {kind} is not supported; CoxPHFitter is. For rows with a start and a "
            "stop, use 'Surv(start, stop, event) ~ x' with family='cox' and `cluster`."
        )
    if not hasattr(fit, "params_"):
        raise InputError("The CoxPHFitter is not fitted yet.")
    if fit.baseline_estimation_method != "breslow":
        raise InputError("A CoxPHFitter with a spline or piecewise baseline is not supported.")
    if request.data is None:
        raise InputError("A CoxPHFitter does not keep its data: call spec_test(fit, data).")
    table, terms = as_frame(request.data), fit.regressors.mappings["beta_"] if fit.formula else None
    names = [n for n in names_in(terms.formula) if n in table] if terms else [*fit.params_.index]
    times = [name for name in (fit.entry_col, fit.duration_col) if name]
    used = [*times, *filter(None, (fit.event_col, fit.weights_col)), *map(str, names)]
    rows, frame, notes = complete_rows(request, table, used)
    try:
        design = fit.regressors.transform_df(request.data.iloc[rows.positions])["beta_"]
    except Exception as error:  # The formula is the user's code.
        raise InputError(f"`data` does not give the fit's columns: {error}") from error
    event = frame[fit.event_col] if fit.event_col else pd.Series(1, frame.index)
    if set(event) == {1, 2}:
        raise InputError(STATUS_CODES.format(f" {fit.event_col!r}", "lifelines saw only events"))
    caution = f"lifelines takes any value of {fit.event_col!r} but 0 as an event, and so do we."
    weights = frame[fit.weights_col].to_numpy(dtype=float) if fit.weights_col else None
    # lifelines takes whole weights as counts of subjects, unless it is asked for robust errors.
    are_counts = weights is not None and not (fit.robust or (weights % 1).any())
    are_counts &= request.roles.weights is None
    # Its ties are those of the weighted rows, and our weights have mean 1.
    log_likelihood = fit.log_likelihood_ if weights is None else None
    return Record(
        f"{fit.duration_col} ~ {fit.formula or ' + '.join(map(str, names))}  (Cox)",
        rows,
        with_columns(frame[times], {fit.event_col or "(event)": event.astype(bool)}),
        design[fit.params_.index].rename(columns=str),
        Estimate(
            fit.params_.to_numpy(),
            None,
            log_likelihood,
            pd.Series(fit.penalizer).any(),
            rows=len(fit.durations),
        ),
        table=table,
        keeps_data=False,
        formula=filled("{} ~ {}", quoted(fit.duration_col), Code.read(fit.formula))
        if terms
        else "",
        terms=terms,
        options=ModelOptions(family="cox"),
        roles=Roles(None if are_counts else weights, fit.cluster_col, absorb=fit.strata),
        replaceable=("weights", "cluster"),
        counts=weights if are_counts else None,
        notes=notes,
        cautions=() if event.isin((0, 1)).all() else (caution,),
    )
