"""A formula means what its writer meant, or the result says that it does not."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import pvalue, survey
from hypothesis import given, settings
from hypothesis import strategies as st

from misspec import InputError, spec_test


def quick(*model, **options):
    return spec_test(*model, **{"method": "ocsvm", **options})


@pytest.mark.parametrize(
    ("written", "meant", "options"),
    [
        ("y/cost ~ age", "I(y/cost) ~ age", {}),
        ("100*y - w ~ age", "I(100*y - w) ~ age", {}),
        ("np.log(cost) - np.log(w) ~ age", "np.log(cost/w) ~ age", {}),
        ("y > 0 ~ age", "I(y > 0) ~ age", {"family": "logit"}),
        ("y + 1 ~ age", "y ~ age", {}),
        (
            "cbind(visits, 40 - visits) ~ age",
            "visits + I(40 - visits) ~ age",
            {"family": "binomial"},
        ),
        ("visits + (40 - visits) ~ age", "visits + I(40 - visits) ~ age", {"family": "binomial"}),
        ("y ~ age + I(age^2 + w)", "y ~ age + I(age**2 + w)", {}),
        (
            "y ~ age + factor(visits > 0) + as.factor(region)",
            "y ~ age + C(visits > 0) + region",
            {},
        ),
        ("y ~ age + i(region)", "y ~ age + region", {}),
        ("y ~ sqrt(age) + pmax(w, 1)", "y ~ np.sqrt(age) + np.maximum(w, 1)", {}),
        ("y ~ poly(age, 2, raw=TRUE)", "y ~ age + I(age**2)", {}),
        ("y ~ log(income, 10) + I(2^w)", "y ~ np.log(income) + I(2**w)", {}),
        ("Y ~ AGE + np.log(Income)", "y ~ age + np.log(income)", {}),
    ],
)
def test_an_unambiguous_spelling_runs(written, meant, options, data):
    assert pvalue(written, data, **options) == pytest.approx(pvalue(meant, data, **options))


def test_an_offset_in_the_formula(data):
    written = quick("visits ~ age + offset(log(w))", data, family="poisson")
    assert written.theta == pytest.approx(
        quick("visits ~ age", data, family="poisson", exposure="w").theta
    )


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ age | school | w ~ income", "instrumental"),
        ("y ~ age + [w ~ income]", "instrumental"),
        ("y ~ age + w | school", "absorb"),
        ("y ~ c.age#c.w + i.school", r"C\(g\)"),
        ("y ~ s(age)", "bs"),
        ("y ~ age + (w > 1)", r"inside I\(\)"),
        ("y ~ I(age^w)", r"write \*\*"),
        ("y ~ age + C(region, levels=['north', 'south'])", "east"),
        ("y ~ ns(age, 3)", "cr"),
        ("y + cost ~ age", r"I\(a \+ b\)"),
        ("I(age - w) ~ age + w", "cannot also be"),
        ("y ~ " + "*".join(f"x{j}" for j in range(20)), "1,048,57. terms; the limit"),
        ("y ~ (age + income + w + cost + visits)**40", "limit"),
        ("y ~ poly(age, 100000)", "limit"),
        ("y ~ " + "(" * 500 + "age" + ")" * 500, "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_the_error_says_what_to_write(formula, advice, data):
    with pytest.raises(InputError, match=advice):
        quick(formula, data)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("age + age**2", "I(age**2)"),
        ("age*age", "I(age**2)"),
        ("np.log(age)**2", "I(np.log(age)**2)"),
        ("income/w", "I(income/w)"),
        ("age - w", "I(a - w)"),
    ],
)
def test_a_term_that_is_no_arithmetic_is_refused(terms, advice, fitted, data):
    given = (smf.ols(f"y ~ {terms}", data).fit(),) if fitted else (f"y ~ {terms}", data)
    with pytest.raises(InputError, match=re.escape(advice)):
        quick(*given)


@pytest.mark.parametrize(
    "terms", ["(age + w)**2", "age*w - age:w", "region/age", "age - 1", "age + I(w - 1)"]
)
def test_formula_algebra_does_not_warn(terms, data):
    assert "In a formula" not in " ".join(quick(f"y ~ {terms}", data).warnings)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("lag", ["y.shift()", "y.groupby(school).shift()", "np.tanh(age.diff())"])
def test_a_lag_is_taken_before_rows_are_dropped_and_is_a_covariate(lag, fitted, data):
    data.loc[[5, 90], "w"] = np.nan
    inner = lag.removeprefix("np.tanh(").replace("())", "()")
    data["before"] = eval(lag if fitted else inner, {"np": np}, dict(data))
    plain = "before" if fitted else lag.replace(inner, "before")
    given = (smf.ols(f"y ~ w + {lag}", data).fit(),) if fitted else (f"y ~ w + {lag}", data)
    result, expected = quick(*given), quick(f"y ~ w + {plain}", data)
    assert (result.nobs, result.pvalue) == (expected.nobs, pytest.approx(expected.pvalue))


@pytest.mark.parametrize(
    "term", ["pd.cut(age, [30, 45, 70])", "region.map({'north': 1, 'east': 3})"]
)
def test_a_transform_that_makes_missing_values_drops_those_rows_and_says_so(term, data):
    result = quick(f"y ~ w + {term}", data)
    assert result.nobs == smf.ols(f"y ~ w + {term}", data).fit().nobs < 240
    assert term[:10] in result.notes[0]


def test_the_callers_names(data):
    def center(values):
        return np.abs(values - 45)

    C, scale = 3, 10  # noqa: F841
    own = spec_test("y ~ center(age) + I(w / scale) + C(region)", data, method="ocsvm")
    assert own.pvalue == pytest.approx(pvalue("y ~ np.abs(age - 45) + w + region", data))
    assert "your own function" in own.notes[0]


def test_parts_of_dates(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.school * 20, "D")
    formula = "y ~ age + C(day.dt.month) + I(day > '2021-01-01')"
    theirs = smf.ols(formula, data).fit().params
    assert sorted(quick(formula, data).theta.values()) == pytest.approx(sorted(theirs))


WORDS = [
    "y",
    "age",
    "w",
    "region",
    "nothing",
    "1",
    "0",
    "2",
    ".",
    "`age`",
    "'a'",
    "np.log",
    "C",
    "I",
]
WORDS += [*"+-*/:^|~(),{}[]`'%=", "**", " ", "bs", "lag", ".shift()", "offset", "cbind", "é", "\n"]


@settings(max_examples=300)
@given(
    st.sampled_from(["", "y ~ ", "y ~ age + ", "y ~ I("]),
    st.lists(st.sampled_from(WORDS), max_size=7),
)
def test_any_formula_gives_a_result_or_an_input_error(start, words):
    try:
        result = quick(start + "".join(words), SMALL)
    except InputError as error:
        assert str(error)
    else:
        assert 0 <= result.pvalue <= 1


SMALL = survey(60)


def test_a_part_of_a_date_is_a_term(data):
    data["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(data.school * 9, "D")
    theta = spec_test("y ~ age + day.dt.month", data, method="ocsvm").theta
    plain = spec_test("y ~ age + month", data.assign(month=data.day.dt.month), method="ocsvm").theta
    assert list(theta.values()) == pytest.approx(list(plain.values()))
