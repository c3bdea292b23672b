"""Quick checks of size. Each band is about three standard errors wide."""

import numpy as np
import pytest
from helpers import model_and_fit

from misspec.methods.procedure import run_test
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


@pytest.mark.parametrize("family", ["ols", "logit", "quantile", "iv", "treatment", "clustered_ols"])
def test_adaptive_and_svm_tests_hold_their_size_and_have_power(family):
    grid = FamilyStudy().grids[0].model_copy(update={"methods": ["adaptive", "ocsvm"]})
    assert np.all(rates(f"{family}_null", 2, 250, grid, 120) <= 0.11)
    assert rates(f"{family}_departure", 2, 800, grid, 10)["adaptive"].item() >= 0.8


@pytest.mark.parametrize("design", ["edge_logit_packed", "edge_probit_packed"])
def test_a_crowded_binary_model_holds_its_size(design):
    grid = FamilyStudy().grids[0].model_copy(update={"methods": ["adaptive"]})
    cell = {"design": design, "q": 3, "n": 100, "reference": None, "variants": grid.variants()}
    pvalues = run_chunk(cell, range(100), seed=7, n_boot=39, progress=str)["pvalue"].dropna()
    assert len(pvalues) > 50
    assert (pvalues <= 0.05).mean() <= 0.12


def test_a_cox_models_scores_have_unit_variance():
    squares = []
    for seed in range(12):
        given = draw_family_design("cox_null", np.random.default_rng(seed), 400, 3)
        model, fit = model_and_fit(given["model"], given["data"], family="cox")
        squares.append(
            np.mean(run_test("adaptive", model, fit, Settings(n_boot=19)).terms()[0].z ** 2)
        )
    assert np.mean(squares) == pytest.approx(1, abs=0.15)
