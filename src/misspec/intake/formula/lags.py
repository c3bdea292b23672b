"""`lag(x, k)` in a formula, by the declared time: within each series, and not across a gap."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from misspec.errors import Ambiguous, InputError
from misspec.intake.rows import Roles, select_rows
from misspec.numerics.arrays import Floats, Ints
from misspec.structure.declared import series_of

# A step this many times the usual one is a gap. Among business days, a long weekend is not.
GAP_RATIO, LONG_WEEKEND = 1.5, 4.5
YEARS = range(1700, 2200)


def _on_calendar(time: Floats) -> Floats:
    """Numbers such as 20214, 202112 or 20211231 count quarters, months or days."""
    for unit, periods in ((10, 4), (100, 12)):
        year, period = np.divmod(time, unit)
        if np.isin(year, YEARS).all() and np.isin(period, range(1, periods + 1)).all():
            return year * periods + period
    if np.isin(time // 10_000, YEARS).all() and not (time % 1).any():
        days = pd.to_datetime(time.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        return time if days.hasnans else (days - days.min()).days.to_numpy(dtype=float)
    return time


def previous_rows(data: pd.DataFrame, roles: Roles) -> Ints | None:
    """Each row's predecessor, or -1. None if several rows of a series share a period."""
    chosen = select_rows(
        data, [], Roles(time=roles.time, cluster=roles.cluster, absorb=roles.absorb)
    )
    time = _on_calendar(*chosen.time.values())
    labels = chosen.dependence.labels
    clusters = [
        codes for name, codes in labels.items() if name in ("series", "cluster", "second_cluster")
    ]
    series = series_of(clusters, [*chosen.effects.values()], time)
    order = np.lexsort((time, series))
    same_series, steps = np.diff(series[order]) == 0, np.diff(time[order])
    if not same_series.any() or (steps[same_series] == 0).any():
        return None
    usual = np.median(np.diff(np.unique(time)))
    # Business days leave some day of the week out, for three weeks or more.
    has_weekends = usual == 1 and np.ptp(time) >= 21 and len(np.unique(time // 1 % 7)) < 7
    is_next = same_series & (steps <= (LONG_WEEKEND if has_weekends else GAP_RATIO * usual))
    previous = np.full(len(data), -1)
    previous[chosen.row[order[1:][is_next]]] = chosen.row[order[:-1][is_next]]
    return previous


def lag_function(data: pd.DataFrame, roles: Roles) -> Callable[..., pd.Series]:
    previous = previous_rows(data, roles)
    if previous is None:
        raise InputError(
            "lag() needs one row for each period of a series. Name the panel's unit in `cluster` "
            "or `absorb`."
        )

    def lag(values: pd.Series, periods: int = 1) -> pd.Series:
        if not 1 <= periods <= len(previous):
            raise ValueError("the number of periods must be positive, and within the data")
        rows = np.arange(len(previous))
        for _ in range(periods):
            rows = np.where(rows >= 0, previous[rows], -1)
        return pd.Series(values).reset_index(drop=True).reindex(rows).reset_index(drop=True)

    return lag


def refuse_row_order(codes: list[str], data: pd.DataFrame, roles: Roles) -> None:
    """`codes` read other rows. Where they go by the table's order, that must be time's."""
    by_order = [code for code in codes if "lag(" not in code and "groupby" not in code]
    if roles.time is not None and by_order:
        previous = previous_rows(data, roles)
        if previous is None or (previous != np.arange(len(data)) - 1).any():
            raise Ambiguous(
                f"{by_order[0]} goes by the table's rows, which are not one unbroken series in "
                "time. Write lag(x, k), which follows the time, the gaps and the panel's units."
            )
