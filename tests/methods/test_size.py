"""Quick checks of size. A band holds the true 5% with a probability of 0.998."""

import edge_search
import numpy as np
import pandas as pd
import pytest
from designs import combinations
from designs.structures import DESIGNS as STRUCTURES
from helpers import model_and_fit
from scipy.stats import binom

from misspec import spec_test
from misspec.dependence.table import SCHEMES
from misspec.methods.procedure import run_test
from misspec.models.table import FAMILIES as ALL_FAMILIES
from misspec.settings import Settings
from misspec.simulation.family_designs import draw_family_design
from misspec.simulation.grids import FamilyStudy, Grid
from misspec.simulation.replicate import run_chunk


def rates(design, q, n, grid, replications):
    cell = {"design": design, "q": q, "n": n, "reference": None, "variants": grid.variants()}
    table = run_chunk(cell, range(replications), seed=7, n_boot=99, progress=str)
    assert table["pvalue"].notna().all(), table["error"].max()
    return (table["pvalue"] <= 0.05).groupby([table.method, table.inference, table.variance]).mean()


def test_with_an_intercept_the_projected_variance_holds_its_size_and_the_papers_does_not():
    grid = Grid(
        name="g", designs=["dgp1star"], methods=["ocsvm", "nusvm"], variances=["paper", "projected"]
    )
    found = rates("dgp1star", 10, 400, grid, 1000)
    assert found[:, "analytic", "projected"].between(0.03, 0.08).all()
    assert found[:, "bootstrap", "projected"].between(0.03, 0.08).all()
    assert (found[:, "analytic", "paper"] < 0.02).all()


def holds_its_size(rejected):
    low, high = binom.interval(0.998, len(rejected), 0.05)
    return low <= rejected.sum() <= high


def null_pvalues(design, q, n, methods, replications):
    """Every run must give a p-value."""
    grid = FamilyStudy().grids[0].model_copy(update={"methods": methods})
    cell = {"design": design, "q": q, "n": n, "reference": None, "variants": grid.variants()}
    table = run_chunk(cell, range(replications), seed=7, n_boot=39, progress=str)
    assert table["pvalue"].notna().all(), table["error"].max()
    return table


def test_the_default_test_holds_its_size_on_plain_ols_and_logit():
    """Over all 600 runs the band is 0.025 to 0.08."""
    table = pd.concat(
        null_pvalues(f"{f}_null", 2, 200, ["adaptive"], 300) for f in ("ols", "logit")
    )
    rejected = table.pvalue <= 0.05
    assert holds_its_size(rejected) and rejected.groupby(table.design).agg(holds_its_size).all()


FAMILIES = ["ols", "logit", "quantile", "iv", "treatment", "clustered_ols"]


@pytest.mark.long
def test_adaptive_and_svm_tests_hold_their_size():
    """Over all 1,800 runs the band is 0.035 to 0.067, and in one family it ends at 0.093."""
    methods = ["adaptive", "ocsvm"]
    table = pd.concat(null_pvalues(f"{family}_null", 2, 250, methods, 300) for family in FAMILIES)
    for keys in (["method", "inference"], ["method", "inference", "design"]):
        held = (table.pvalue <= 0.05).groupby([table[key] for key in keys]).agg(holds_its_size)
        assert held.all(), held[~held]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_adaptive_test_has_power(family):
    grid = FamilyStudy().grids[0].model_copy(update={"methods": ["adaptive"]})
    assert rates(f"{family}_departure", 2, 800, grid, 10)["adaptive"].item() >= 0.8


@pytest.mark.long
def test_a_crowded_binary_model_holds_its_size():
    """With a covariate for every ten rows, no run is refused. The band is 0.025 to 0.08."""
    designs = [f"edge_{family}_crowded" for family in ("logit", "probit")]
    table = pd.concat(null_pvalues(design, 3, 120, ["adaptive"], 300) for design in designs)
    assert holds_its_size(table.pvalue <= 0.05)


@pytest.mark.long
def test_a_packed_binary_model_holds_its_size_and_is_refused_only_if_it_is_separated():
    grid = FamilyStudy().grids[0].model_copy(update={"methods": ["adaptive"]})
    cell = {"design": "edge_logit_packed", "q": 3, "n": 100, "reference": None}
    table = run_chunk(cell | {"variants": grid.variants()}, range(200), 7, 39, progress=str)
    refused = table[table.pvalue.isna()]
    assert len(refused) <= 0.1 * len(table)
    assert refused.error.str.contains("Separation").all()
    assert holds_its_size(table.pvalue.dropna() <= 0.05)


def test_a_cox_models_scores_have_unit_variance():
    squares = []
    for seed in range(12):
        given = draw_family_design("cox_null", np.random.default_rng(seed), 400, 3)
        model, fit = model_and_fit(given["model"], given["data"], family="cox")
        squares.append(
            np.mean(run_test("adaptive", model, fit, Settings(n_boot=19)).terms()[0].z ** 2)
        )
    assert np.mean(squares) == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::misspec.MisspecWarning")
def test_the_size_holds_under_ties_maps_lags_treatments_and_undeclared_order():
    names = ["ties_5", "map_near", "order_strong", "groups_large", "lag_panel", "staggered"]
    rejected = pd.DataFrame(
        {
            name: [
                spec_test(
                    **STRUCTURES[f"null_{name}"](np.random.default_rng(seed)), n_boot=39
                ).pvalue
                for seed in range(60)
            ]
            for name in names
        }
    ).le(0.05)
    assert holds_its_size(rejected.to_numpy().ravel()) and rejected.apply(holds_its_size).all()


@pytest.mark.parametrize("kind", combinations.DEPENDENCE.values())
def test_the_edge_search_covers_every_family_and_kind_of_dependence(kind):
    assert combinations.PILOTS.keys() == ALL_FAMILIES.keys()
    assert combinations.DEPENDENCE.keys() == {*SCHEMES, None}
    for family in ALL_FAMILIES:
        case = combinations.Combination(family, kind, 300, 2, "", 0.3, 0.6, 0, 0, 0, 0, 0, False)
        assert "test" in edge_search.outcome(case, 0, 0), family
