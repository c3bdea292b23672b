"""`lag()` takes the period before, in whatever way time is written."""

import numpy as np
import pandas as pd
import pytest

from misspec import spec_test

PERIODS = 200
MONTHS = pd.period_range("2001-01", periods=PERIODS, freq="M")
QUARTERS = pd.period_range("1970Q1", periods=PERIODS, freq="Q")
DAYS = pd.date_range("2021-01-01", periods=PERIODS)
CALENDARS = {
    "days": DAYS,
    "business_days": pd.bdate_range("2020-01-01", periods=PERIODS),
    "month_starts": MONTHS.to_timestamp(),
    "numbered_months": 100 * MONTHS.year + MONTHS.month,
    "numbered_quarters": 10 * QUARTERS.year + QUARTERS.quarter,
    "numbered_days": DAYS.strftime("%Y%m%d").astype(int),
}


@pytest.mark.parametrize("by_value", [False, True])
@pytest.mark.parametrize("absent", [0, 1])
@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_lag_is_that_of_plainly_numbered_periods(calendar, absent, by_value):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(PERIODS, 2)), columns=["x", "y"])
    data = data.assign(number=range(PERIODS), when=CALENDARS[calendar])
    data = data[data.index % 11 >= absent].sample(frac=1, random_state=0)
    if calendar == "business_days":
        # An absent business day is a holiday, and no gap.
        data["number"] = data.number.rank()
    time = data.when.to_numpy() if by_value else "when"
    dated, plain = (spec_test("y ~ lag(y) + x", data, time=t, n_boot=19) for t in (time, "number"))
    assert dated.nobs == plain.nobs == data.number.isin(data.number + 1).sum()
    assert dated.theta == pytest.approx(plain.theta)
