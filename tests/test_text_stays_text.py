"""Any text as a name, a level or a class gives a plain word's results, and is never evaluated."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misspec import power_analysis, repair, spec_test
from misspec.formula_code import Code, Value, filled, quoted

# Evaluating this leaves a mark, and gives a number.
PAYLOAD = "setattr(np, str(len), 1)"
PIECES = [*"`'\"\\()[]{}~|+-*:^.,#%$@<>=&;/ \n\t01_", "é", "µ", "ﬁ", "中", "'''", "Q(", PAYLOAD]
WORDS = [
    *("np", "pd", "C", "I", "Q", "cr", "log", "lag", "offset", "strata", "i", "factor", "self"),
    *("Intercept", "class", "None", "TRUE", "0", "1", ".", "__x", "levels", "row", "weight"),
    *("(design)", "(prediction)", "(offset)", "(time)", "(1)", "lag(y)", "I(x ** 2)", "a.b"),
    *("(18, 30]", "1) age", "=1+1", "<b>", "$x_$", "{0}", "", Value("name", "x").sealed),
    *(PAYLOAD, f"a`+str({PAYLOAD})+`b", f"a')+str({PAYLOAD})+('", f'a"+str({PAYLOAD})+"'),
]
TEXTS = st.one_of(
    st.sampled_from(WORDS),
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join),
    st.text(max_size=6),
)
ROWS = 400


@pytest.fixture(autouse=True)
def nothing_is_evaluated():
    yield
    assert not vars(np).pop(str(len), None)


def table():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, ROWS))
    g = pd.Categorical(rng.choice(["a", "b", "c"], ROWS))
    mean = x + np.abs(2 * z) + x * (g == "b")
    series = np.zeros(ROWS)
    for t in range(2, ROWS):
        series[t] = 0.2 * series[t - 1] + 0.6 * series[t - 2] + noise[t]
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": g,
            "e": rng.uniform(1, 2, ROWS),
            "t": np.arange(ROWS),
            "y": mean + 0.5 * noise,
            "shifted": x + 1.5 * (g == "b") + 0.5 * noise,
            "guess": x + 0.01 * z,
            "visits": rng.poisson(np.exp(0.3 * mean)),
            "choice": pd.Categorical(
                np.array(["a", "b", "c"])[np.digitize(mean + noise, [1, 2.5])]
            ),
            "days": rng.weibull(np.where(g == "b", 0.6, 2.5)) * np.exp(-0.3 * x),
            "died": 1 * (rng.random(ROWS) < 0.9),
            "series": series,
        }
    )


# Each has a formula, its columns, and options. Between them, every way to write a term is used.
CASES = {
    "dot": ("{y} ~ .", "y x z g", {}),
    "correction": ("{shifted} ~ {x} + {g}", "shifted x g guess", {"predictions": "guess"}),
    "exposure": ("{visits} ~ {x} + {z}", "visits x z e", {"family": "poisson", "exposure": "e"}),
    "classes": ("{choice} ~ {x} + {z}", "choice x z", {"family": "multinomial"}),
    "strata": ("Surv({days}, {died}) ~ {x} + {g}", "days died x g", {"family": "cox"}),
    "lags": ("{series} ~ lag({series})", "series t", {"time": "t"}),
}


def written(case, texts=()):
    """The case's formula, table and options, with the texts as its names and levels."""
    formula, columns, options = CASES[case]
    data = table()[columns.split()]
    names = dict(zip(data.columns, texts or data.columns, strict=False))
    for name in data.select_dtypes("category") if texts else ():
        data[name] = data[name].cat.rename_categories(texts[:3])
    return (
        formula.format(**{old: quoted(new) for old, new in names.items()}),
        data.set_axis(list(names.values()), axis=1),
        {key: names.get(value, value) for key, value in options.items()},
    )


@pytest.fixture(scope="module")
def plain():
    def repaired(formula, data, options):
        return repair(formula, data, n_boot=39, **options)

    return {case: repaired(*written(case)) for case in CASES}


def check(case, texts, expected):
    formula, data, options = written(case, texts)
    result = repair(formula, data, n_boot=39, **options)
    assert result.original.statistic == pytest.approx(expected.original.statistic, rel=1e-4)
    errors = [[step.error for step in r.steps] for r in (result, expected)]
    assert errors[1] and errors[0] == pytest.approx(errors[1])
    assert result.effects.shape == expected.effects.shape
    if case != "lags":
        np.testing.assert_allclose(result.predict(data), expected.predict(written(case)[1]))

    # The formula that a reader copies from the summary or the page is the model that was tested.
    printed = re.search(r"Formula: (.*?)(\s+\(family\s+\w+\))?\n(\n|\S)", f"{result}\n\n", re.S)[1]
    paged = re.search(r"The repaired model is <code>(.*?)</code>", page := result.to_html(), re.S)
    assert (
        html.unescape(paged[1])
        == result.formula
        == json.loads(json.dumps(result.to_dict()))["formula"]
    )
    assert "<b>" not in page
    options = {key: value for key, value in options.items() if key != "predictions"}
    again = spec_test(printed, data, n_boot=39, **options | {"family": result.family})
    assert [*again.theta.values()] == pytest.approx([*expected.test.theta.values()], abs=1e-6)
    return result


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(st.lists(TEXTS, min_size=4, max_size=4, unique=True))
def test_any_text_gives_the_repair_of_plain_words(plain, case, texts):
    check(case, texts, plain[case])


@pytest.mark.parametrize("case", CASES)
def test_text_that_looks_like_code_does_too(plain, case):
    result = check(case, WORDS[-4:], plain[case])
    if case == "classes":
        assert all(any(level in name for name in result.effects.index) for level in WORDS[-4:-1])


@settings(max_examples=3)
@given(st.lists(TEXTS, min_size=4, max_size=4, unique=True))
def test_any_text_gives_the_power_of_plain_words(texts):
    def pvalues(texts):
        formula, data, _ = written("dot", texts)
        x, g = map(quoted, data.columns[[1, 3]])
        departure = str(filled("{} * ({} == {})", x, g, data.iloc[:, 3].cat.categories[1]))
        found = power_analysis(formula, data, method="ocsvm", departure=departure, replications=20)
        assert "<b>" not in found.to_html()
        return found.departure_pvalues

    assert pvalues(texts) == pytest.approx(pvalues(()))


@pytest.mark.parametrize(
    "levels",
    [
        pd.cut([1, 2, 3], [0, 1, 2, 3]).categories,
        pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]),
        pd.period_range("2020", periods=3, freq="Q"),
        [1.5, np.inf, -2.0],
        [1, 2, 3],
        ["a", 2, 3.5],
    ],
    ids=["intervals", "dates", "quarters", "infinite", "numbers", "mixed"],
)
def test_a_level_need_not_be_text(levels, plain):
    formula, data, options = written("correction")
    data["g"] = data.g.cat.rename_categories(levels)
    result = repair(formula, data, n_boot=39, **options)
    again = spec_test(result.formula, data, n_boot=39)
    assert [*again.theta.values()] == pytest.approx([*plain["correction"].test.theta.values()])


@settings(max_examples=300)
@given(TEXTS, TEXTS)
def test_shown_code_reads_back_as_the_same_values(name, level):
    code = filled("I(1 * ({} == {}))", filled("Q({})", name), level)
    assert [found.value for found in Code.read(str(code)).values] == [name, level]
    assert Code.unsealed(code.sealed).values == code.values
    assert re.fullmatch(r"I\(1 \* \(Q\(\w+\) == \w+\)\)", code.sealed)
