"""From a survival formula to its model: Cox's, or the grouped one where many times tie."""

from dataclasses import replace

import numpy as np

from misspec.errors import InputError
from misspec.models.changing_cox import ChangingCoxModel
from misspec.models.cox import CoxModel
from misspec.models.grouped_cox import GroupedCoxModel
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import recode

MIN_EVENTS = 10
# Ties bias a score by at most about the tied hazard × √events, in standard errors.
NEGLIGIBLE_BIAS = 0.5
GROUPED = (
    "Many event times are tied, which biases Cox's estimates towards zero. So the test and θ are "
    "those of the exact model for grouped times, a cloglog on person-periods. It takes a censored "
    "row to have survived its last period."
)


def build(regression: Regression, options: ModelOptions, is_efron: bool = True) -> CoxModel:
    """The outcome columns are the duration and the event, with any time of entry before them."""
    if regression.outcomes.shape[1] not in (2, 3):
        raise InputError(
            "Family 'cox' needs a duration and a 0/1 event, as in 'Surv(time, event) ~ x' or "
            "'Surv(entry, time, event) ~ x'."
        )
    *entries, time, event = regression.outcomes.T
    notes: tuple[str, ...] = ()
    if set(np.unique(event)) == {1, 2}:
        event, notes = event - 1, ("As in R, an event of 2 means that it happened, and 1 not.",)
    if not np.isin(event, (0, 1)).all() or event.sum() < MIN_EVENTS:
        raise InputError(f"The event must be 0 or 1, and 1 in at least {MIN_EVENTS} rows.")
    entry = entries[0] if entries else np.full(len(time), -np.inf)
    if (entry >= time).any():
        raise InputError("Each row's time must be later than its entry.")
    stratum = np.zeros(len(time), dtype=int)
    for codes in () if regression.effects is None else regression.effects.T:
        stratum = recode(stratum * (codes.max() + 1) + codes)
    about = replace(regression.about("Cox"), notes=notes)
    regression, marked = regression.unmarked()
    parts = regression.design, np.column_stack([entry, time, event]), regression.offset
    model = CoxModel(regression.sample, about, *parts, stratum, is_efron)
    if model.tied_hazard * np.sqrt(event.sum()) >= NEGLIGIBLE_BIAS:
        about = replace(about, notes=(*notes, GROUPED))
        model = GroupedCoxModel(regression.sample, about, *parts, stratum, is_efron)
    if marked is None:
        return model
    for cut in marked.values:
        if min(event[time <= cut].sum(), event[time > cut].sum()) < MIN_EVENTS / 2:
            raise InputError(
                f"after() needs {MIN_EVENTS // 2} events on each side of time {cut:g}."
            )
    return ChangingCoxModel(
        regression.sample, about, *parts, stratum, is_efron, marked, type(model)
    )
