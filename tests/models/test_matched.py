"""The conditional logit, and a Cox model in many strata, against statsmodels."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.formula.api as smf
from designs import mixed
from helpers import model_and_fit
from statsmodels.discrete.conditional_models import ConditionalLogit

from misspec import InputError, repair, spec_test
from misspec.intake.rows import Roles

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("shape", [{}, {"size": 6, "is_panel": True}])
def test_a_formula_and_statsmodels_fit_give_the_same(shape):
    given = mixed.matched(np.random.default_rng(0), square=0.5, **shape)
    data = given["data"]
    theirs = ConditionalLogit.from_formula("y ~ 0 + x1 + x2 + x3", data, groups="set").fit(
        method="newton"
    )
    ours, read = spec_test(**given, n_boot=99), spec_test(theirs, n_boot=99)
    assert ours.theta == pytest.approx(theirs.params.to_dict(), abs=1e-5)
    assert ours.nobs == theirs.nobs == read.nobs
    assert read.statistic == pytest.approx(ours.statistic, rel=1e-3)
    assert ours.findings[0].term.startswith("I(x2**2)")
    assert "I(x2**2)" in repair(theirs, n_boot=99).formula


def test_the_chances_and_the_draws_are_those_of_every_possible_set_of_cases():
    given = mixed.matched(np.random.default_rng(0), size=6, is_panel=True)
    model, fit = model_and_fit(given["model"], given["data"], Roles(absorb="set"), family="logit")
    rows = np.flatnonzero(model.sets == np.bincount(model.sets, model.outcome).tolist().index(4))
    ways = np.array([np.isin(range(6), way) for way in combinations(range(6), 4)])
    odds = np.exp(ways @ fit.moments.index[rows])
    np.testing.assert_allclose(
        (model.outcome - fit.moments.residual)[rows], odds @ ways / odds.sum()
    )
    theta, rng = np.array([*fit.theta.values()]), np.random.default_rng(1)
    drawn = np.array([model.simulate(theta, rng).outcome[rows] for _ in range(300)])
    assert (drawn.sum(axis=1) == 4).all()
    np.testing.assert_allclose(drawn.mean(axis=0), odds @ ways / odds.sum(), atol=0.09)


def test_a_matching_variable_is_absorbed_and_can_still_interact():
    given = mixed.matched(np.random.default_rng(0))
    data = given["data"].assign(age=lambda d: np.sin(d.set))
    data["x1"] /= 1 + 0.8 * data.age
    result = spec_test(**given | {"model": "y ~ x1 + x2 + x3 + age", "data": data}, n_boot=99)
    assert "age" not in result.theta and "The sets absorb 'age'." in result.notes
    assert set(result.findings[0].variables) == {"x1", "age"}


def test_weights_that_differ_within_a_set_are_refused():
    with pytest.raises(InputError, match="same weight"):
        spec_test(**mixed.matched(np.random.default_rng(0)), weights=1 + np.arange(1200) % 2)


@pytest.mark.parametrize("size", [4, 30, 120])
def test_a_cox_model_takes_any_number_of_strata(size):
    given = mixed.stratified(np.random.default_rng(0), square=0.3, size=size)
    data = given["data"]
    theirs = smf.phreg(
        "y ~ x1 + x2 + x3", data, status=data.died.to_numpy(), strata=data.set.to_numpy()
    ).fit()
    result = spec_test(**given, n_boot=99, effects=["x1"])
    np.testing.assert_allclose(list(result.theta.values()), theirs.params, atol=1e-5)
    assert result.findings[0].term.startswith("I(x2**2)")
    assert result.effects[0].high - result.effects[0].low == pytest.approx(
        4 * theirs.bse[0], rel=0.35
    )
