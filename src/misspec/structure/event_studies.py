"""An event study gives each period since adoption one effect, the same for all cohorts. So the
residuals may not follow the cohort."""

import numpy as np

from misspec.models.implied import Implied
from misspec.numerics.arrays import Floats, Ints

MOST_COHORTS, FEWEST_DUMMIES = 12, 3
ADVICE = (
    "An event study assumes one effect for all cohorts. Where they differ, each coefficient mixes "
    "the effects of other periods, and false trends can show before adoption. Fit an effect for "
    "each cohort and period, as Sun and Abraham do."
)


def time_since_event(dummies: Floats, unit: Ints, time: Ints) -> tuple[Floats, int] | None:
    """Periods since adoption, or NaN where it never comes; and one of the dummies that show it.
    Such dummies are 1 once for a unit, and always the same number of periods apart."""
    hits = np.full((len(dummies), unit.max() + 1), np.nan)
    for own, column in zip(hits, dummies, strict=True):
        is_on = column > column.min()
        own[unit[is_on]] = time[is_on]
        own[:] = own if (own[unit[is_on]] == time[is_on]).all() else np.nan
    spreads = [len(np.unique(own[np.isfinite(own)])) for own in hits]
    if max(spreads, default=0) < 2:
        return None
    start, offsets = hits[anchor := int(np.argmax(spreads))].copy(), set()
    for own in hits[np.argsort(spreads)[::-1]]:
        if len(apart := np.unique((own - start)[np.isfinite(own - start)])) == 1:
            offsets.add(int(apart[0]))
            start = np.where(np.isnan(start), own - apart[0], start)
    if len(offsets) < FEWEST_DUMMIES:
        return None
    # The period that has no dummy is the reference, just before adoption.
    missing = sorted(set(range(min(offsets), max(offsets))) - offsets)
    reference = min(missing, key=abs, default=min(offsets) - 1)
    return time - (start + reference + 1)[unit], anchor


def cohort_conditions(name: str, since: Floats, time: Ints) -> list[Implied]:
    start, is_treated, is_waiting = time - since, since >= 0, since < 0
    if len(cohorts := np.unique(start[is_treated])) < 2:
        return []
    groups = np.array_split(cohorts, min(len(cohorts), MOST_COHORTS))
    lateness, after = np.nan_to_num(start - cohorts.mean()), np.where(is_treated, since, 0)
    shapes = [is_treated * lateness, after * lateness, np.where(is_waiting, since, 0) * lateness]
    shapes += [is_treated & np.isin(start, group) for group in groups]
    values = np.array([shape for shape in shapes if np.std(shape) > 0], float).T
    along, axis = np.where(is_treated, start + 1, np.nan), "period of adoption, from 1"
    label = f"an effect of `{name}` that differs by cohort"
    return [Implied(values, along, axis, 1.0, label, "cohort", [name], ADVICE)]
