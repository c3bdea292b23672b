"""A treatment that switches on, beside effects for units and periods.

Its null hypothesis conditions on each unit's whole path of treatment. So the residuals may follow
neither the time since adoption, nor the cohort, nor a trend before adoption.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from misspec.models.implied import Implied
from misspec.models.regression import Regression
from misspec.numerics.arrays import Flags, Floats, Ints, is_nested, recode
from misspec.numerics.effects import Effects
from misspec.structure.event_studies import FEWEST_DUMMIES, cohort_conditions, time_since_event
from misspec.tables.partitions import is_named

PERIOD_NAME = re.compile(r"year|yr|period|time|date|month|quarter|week|day|wave|round|^t$", re.I)
MOST_FACTORS, MOST_COHORTS, PROBED_ROWS = 5, 8, 5000
WEIGHTS = {"event_time": 0.45, "cohort": 0.2, "pre_trend": 0.35}
STAGGERED = (
    "Earlier adopters serve as controls for later ones, so the coefficient weighs these effects "
    "unevenly, some negatively, and can lie far from their average. If trends are parallel, fit an "
    "effect for each cohort and time since adoption, as Sun and Abraham or Callaway and "
    "Sant'Anna do."
)
ONE_COHORT = (
    "The coefficient is only their average over these periods. Fit an event study, with an effect "
    "for each period since adoption."
)
PRE_TREND = (
    "Trends are not parallel, or units anticipate it, so the coefficient mixes the effect with "
    "that difference. Plot an event study with leads; then try trends by unit, or closer controls."
)


@dataclass(frozen=True)
class Factor:
    name: str
    codes: Ints
    levels: Any

    @property
    def is_calendar(self) -> bool:
        """Whether its levels start with a year, as dates, quarters and years do."""
        return all(
            re.match(r"(1[89]|20)\d\d(\D|$|\d\d$)", str(level)) for level in self.levels[:100]
        )

    @property
    def ranks(self) -> Ints:
        """Each row's place in the levels' own order. Numbers that became text are numbers."""
        levels = pd.Series(self.levels)
        if not isinstance(levels.dtype, pd.CategoricalDtype) or not levels.cat.ordered:
            numbers = pd.to_numeric(levels.astype(str), errors="coerce")
            levels = levels.astype(str) if numbers.isna().any() else numbers
        return np.argsort(np.argsort(levels.array, kind="stable"))[self.codes]


def with_treatment(regression: Regression) -> Regression:
    sample, matrix = regression.sample, regression.design.matrix
    codes = () if regression.effects is None else regression.effects.T
    factors = list(map(Factor, regression.absorbed, codes, regression.absorbed_levels))
    declared = (v for v in sample.covariates.variables if v.levels and len(v.levels) > 2)
    factors += [Factor(v.name, v.values, v.levels) for v in declared]
    pairs = list(permutations(factors[:MOST_FACTORS], 2))
    if not pairs or regression.instruments is not None:
        return regression
    binary = [j for j, column in enumerate(matrix.T) if len(np.unique(column[:PROBED_ROWS])) <= 2]
    pairs.sort(key=lambda pair: _unlikeliness(*pair, time=sample.time))
    orders = [(unit, period.ranks) for unit, period in pairs]
    # Names such as Q42010 or "spring" do not sort, but a table lists them in order.
    orders += [
        (unit, pd.factorize(period.codes)[0])
        for unit, period in pairs
        if {unit.name, period.name} <= set(regression.absorbed)
    ]
    for unit, time in orders:
        if implied := _of_panel(regression, binary, unit.codes, time):
            return replace(regression, sample=replace(sample, implied=implied))
    return regression


def _of_panel(
    regression: Regression, binary: list[int], unit: Ints, time: Ints
) -> tuple[Implied, ...]:
    """A treatment is known by its values: it is 0 or 1, and switches on for good."""
    matrix, sample = regression.design.matrix, regression.sample
    # A unit's or a period's own dummy is no treatment.
    binary = [
        j for j in binary if not any(_is_level_of(matrix[:, j], codes) for codes in (unit, time))
    ]

    def name_of(j: int) -> str:
        name = regression.design.names[j]
        own = (
            v.name for v in sample.covariates.variables if is_named(v.name, name.partition("[")[0])
        )
        return next(own, name.partition("[T.")[0]) if "[" in name or "::" in name else name

    if len(binary) >= FEWEST_DUMMIES and (event := time_since_event(matrix.T[binary], unit, time)):
        return tuple(cohort_conditions(name_of(binary[event[1]]), event[0], time))
    for j in sorted(binary, key=lambda j: -np.mean(matrix[:, j] == matrix[:, j].max())):
        since = _time_since(matrix[:, j], unit, time)
        # Of one cohort's event study, only a last open-ended dummy switches on for good.
        if since is not None and (np.nanmax(since) > 0 or len(binary) <= 2):
            return tuple(_conditions(name_of(j), since, unit, time))
    return ()


def _is_level_of(column: Floats, codes: Ints) -> bool:
    return is_nested(codes, 1 * (column > column.min()))


def _unlikeliness(
    unit: Factor, period: Factor, *, time: str | None
) -> tuple[bool, bool, bool, int]:
    """Where units are numbered in the order of adoption, either factor could be the period."""
    is_named = bool(PERIOD_NAME.search(period.name))
    return (
        period.name != time,
        not period.is_calendar,
        not is_named,
        len(period.levels) - len(unit.levels),
    )


def _time_since(column: Floats, unit: Ints, time: Ints) -> Floats | None:
    """Periods since adoption, or NaN where it never comes. None if it is no such treatment."""
    is_treated = column > column.min()
    start = np.full(unit.max() + 1, np.inf)
    np.minimum.at(start, unit[is_treated], time[is_treated])
    since = time - start[unit]
    if (is_treated != (since >= 0)).any() or np.ptp(
        column[is_treated] if is_treated.any() else [0, 1]
    ):
        return None
    shares = np.bincount(time, is_treated) / np.bincount(time).clip(min=1)
    has_controls, has_past = (shares % 1).any(), np.isfinite(since[~is_treated]).any()
    return np.where(np.isfinite(since), since, np.nan) if has_controls and has_past else None


def _conditions(name: str, since: Floats, unit: Ints, time: Ints) -> Iterator[Implied]:
    is_treated, is_waiting, start = since >= 0, since < 0, time - since
    after, cohorts = np.where(is_treated, since, 0), np.unique(start[is_treated])
    axis, advice = "periods since adoption", STAGGERED if len(cohorts) > 1 else ONE_COHORT

    def condition(
        kind: str, label: str, advice: str, shapes: list[Any], *along: Any
    ) -> list[Implied]:
        kept = np.unique([shape for shape in shapes if np.std(shape) > 1e-9], axis=0).T
        words = WEIGHTS[kind], label.format(f"`{name}`"), kind, [name], advice
        return [Implied(kept.astype(float), along[0], along[1], *words)] if kept.size else []

    shapes = [after, np.log1p(after), after >= 1, after > np.median(since[is_treated])]
    label = "an effect of {} that changes with time since adoption"
    yield from condition("event_time", label, advice, shapes, since, axis)
    if len(cohorts) > 1:
        groups = np.array_split(cohorts, min(len(cohorts), MOST_COHORTS))
        shapes = [
            np.where(is_treated, start, cohorts.mean()),
            *(is_treated & np.isin(start, g) for g in groups),
        ]
        along = np.where(is_treated, start + 1, np.nan), "period of adoption, from 1"
        yield from condition(
            "cohort", "an effect of {} that differs by cohort", advice, shapes, *along
        )
    before = np.where(is_waiting, since, 0)
    leads = [before, before * np.nan_to_num(start), before == -1, is_waiting & (before >= -3)]
    label = "trends that differ before {} switches on"
    shapes = _among_untreated(np.array(leads, dtype=float), ~is_treated, unit, time)
    yield from condition("pre_trend", label, PRE_TREND, shapes, since, axis)


def _among_untreated(shapes: Floats, rows: Flags, unit: Ints, time: Ints) -> list[Floats]:
    """With both effects removed within the untreated rows, no effect of the treatment can move
    their scores (Borusyak, Jaravel and Spiess, 2024)."""
    factors = sorted((recode(unit[rows]), recode(time[rows])), key=lambda codes: -codes.max())
    result = np.zeros(shapes.shape)
    result[:, rows] = Effects(factors, np.ones(rows.sum())).outside(shapes[:, rows].T.copy()).T
    return list(result)
