import numpy as np
import pandas as pd
import pytest
from helpers import pvalue

from misspec import spec_test


@pytest.mark.parametrize(
    "held",
    [
        lambda v: v.astype(str),
        lambda v: v.map("${:,.2f}".format),
        lambda v: v.astype(object).where(v.index % 2 == 0, v.astype(str)),
    ],
)
def test_numbers_held_as_text(held, data):
    result = spec_test("y ~ age + income", data.assign(income=held(data.income)), method="ocsvm")
    assert result.pvalue == pytest.approx(pvalue("y ~ age + income", data))
    assert "'income' is held as text" in result.notes[0]


@pytest.mark.parametrize(
    "held",
    [lambda v: v.dt.date, lambda v: v.dt.strftime("%d %b %Y"), lambda v: v.dt.to_period("D")],
)
def test_dates_held_as_text_or_objects(held, data):
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.school, "D")
    assert pvalue("y ~ day", data.assign(day=held(day))) == pytest.approx(
        pvalue("y ~ school", data)
    )


def test_whole_numbers_as_text_stay_labels_and_the_result_says_so(data):
    result = spec_test("y ~ age + school", data.astype({"school": str}), method="ocsvm")
    assert len(result.theta) == 41
    assert "'school' is held as text or labels, so it is a factor with 40" in result.notes[0]


def test_the_columns_that_cost_rows_are_named(data):
    data.loc[:9, "age"], data.loc[8:11, "w"] = np.nan, np.nan
    notes = spec_test("y ~ age", data, weights="w", method="ocsvm").notes
    assert notes == ["Rows were dropped: 'age' is missing in 10; 'w' is missing in 4."]


@pytest.mark.parametrize("code", [-9, -99, 999, 9998])
def test_an_undeclared_missing_code_withholds_the_verdict(code, data):
    data.loc[:4, "age"] = code
    assert f"'age' holds {code} in 5 rows" in spec_test("y ~ age", data).withheld


def test_an_outcome_and_weights_held_as_text(data):
    options = {"family": "poisson", "weights": "w"}
    held = data.astype({"visits": str, "w": str})
    assert pvalue("visits ~ age", held, **options) == pvalue("visits ~ age", data, **options)


def test_a_name_may_be_a_level_of_the_index(data):
    indexed = data.set_index(["school", "age"])
    assert pvalue("y ~ age", indexed, cluster="school") == pvalue("y ~ age", data, cluster="school")
