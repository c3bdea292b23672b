"""A suggested term works in the user's engine, is new to the model, and meets the misfit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from misspec import spec_test


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, 500),
            "age": rng.integers(20, 90, 500).astype("int8"),
            "k": rng.integers(1, 7, 500),
            "g": rng.choice(list("abc"), 500),
            "my w": rng.lognormal(size=500),
            "y": rng.normal(size=500),
        }
    )
    return data.assign(x=data.x.mask(data.index < 8))


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    ("departure", "more"),
    [
        (lambda d: 1.5 * np.sin(3 * d.x), ""),
        (lambda d: 0.5 * (d.x - 3) ** 3, " + I(x**2)"),
        (lambda d: 3.0 * (d.x > 2.2), ""),
        (lambda d: (d.age - 55.0) ** 2 / 400, ""),
        (lambda d: 1.5 * d.k.isin([2, 5]), ""),
        (lambda d: 1.5 * np.log(d["my w"]), ""),
        (lambda d: d.x * (d.g == "b"), ""),
        (lambda d: (d.x - 3) ** 2 * (d.k - 3.5) / 2, " + x:k"),
    ],
)
def test_the_first_term_cures(departure, more, fitted):
    data, formula = table(), "y ~ x + age + k + g + Q('my w')" + more
    data["y"] += departure(data)

    def run(formula):
        fit = smf.ols(formula, data).fit()
        assert fit.model.rank == len(fit.params)
        return spec_test(*((fit,) if fitted else (formula, data)), n_boot=199)

    before = run(formula)
    after = run(f"{formula} + {before.findings[0].term}")
    assert (before.pvalue, after.nobs) == (0.005, 492)
    assert after.pvalue > 0.01


def test_a_wrong_exposure():
    data = table().rename(columns={"my w": "t"})
    data["y"] = np.random.default_rng(1).poisson(3 * data.t**0.3)
    fit = smf.poisson("y ~ k", data, exposure=data.t).fit(disp=0)
    for result in (spec_test(fit), spec_test("y ~ k", data, family="poisson", exposure="t")):
        assert result.findings[0].term == "np.log(t)"


def test_with_instruments_the_advice_names_both_sides():
    data = table()
    data["price"] = data.k + data.y
    data["y"] += data.price + (data.x - 3) ** 2
    first = spec_test("y ~ price + x | k + x", data).findings[0]
    assert first.advice == "Add I(x**2) to both the regressors and the instruments."
