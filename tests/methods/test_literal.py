"""The fast statistics against the paper's formulas, transcribed in benchmarks/literal.py."""

import literal
import numpy as np
import pytest
from helpers import model_and_fit
from scipy import stats

from misspec import spec_test
from misspec.dependence.split import split_rows
from misspec.methods import quadratic
from misspec.methods.procedure import run_test
from misspec.methods.svm.direction import learn_svm_direction
from misspec.settings import Settings
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.structure.stage import settled_fit

PAPER = Settings(train_share=0.2, standardize=False, theta_from="train", ridge=0, n_boot=40)


def sample(design):
    x, y = draw_paper_design(design, np.random.default_rng(1), 200, 10)
    g = np.column_stack([np.ones(len(y)), x]) if design.endswith("star") else x
    return x, g, y, paper_model(design, x, y)


def multipliers(test):
    return np.vstack(list(test.multipliers(PAPER.n_boot))).astype(float)


@pytest.mark.parametrize("design", ["dgp3", "dgp1star"])
@pytest.mark.parametrize("method", ["ocsvm", "nusvm"])
def test_svm_statistics_and_draws(design, method):
    x, g, y, model = sample(design)
    fit = settled_fit(model)
    split = split_rows(model.sample.dependence, 0.2, 0)
    train, test = split.train, split.test
    theta = np.linalg.lstsq(g[train], y[train])[0]
    support, eta, sigma = literal.learn(method, x[train], g[train], y[train], g[train] @ theta)
    ours = run_test(method, model, fit, PAPER)
    direction, score = ours.direction, ours.score
    # The solver's α has an arbitrary scale; the library uses the paper's.
    eta *= np.abs(direction.eta).sum() / np.abs(eta).sum()
    k, residual = literal.kernel(x[test], support, sigma), y[test] - g[test] @ theta
    expected = literal.svm_test(k, eta, g[test], residual, multipliers(ours))

    assert score.chi_square("paper") == pytest.approx(expected.paper_chi_square, rel=1e-10)
    assert score.chi_square("projected") == pytest.approx(expected.projected_chi_square, rel=1e-10)
    assert score.root_n_mean == pytest.approx(expected.root_n_mean, rel=1e-10)
    np.testing.assert_allclose(
        ours.draws, expected.draws, atol=1e-10 * expected.draws.max(), rtol=0
    )
    assert score.analytic_pvalue("paper") == pytest.approx(
        stats.chi2.sf(expected.paper_chi_square, 1)
    )


@pytest.mark.parametrize("method", ["gp", "kcm", "icm"])
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("kept_rows", [0, 3000])
def test_quadratic_statistics_and_draws(method, precision, tolerance, kept_rows, monkeypatch):
    monkeypatch.setattr(quadratic._Quadratic, "draw_precision", precision)
    monkeypatch.setattr(quadratic, "KEPT_ROWS", kept_rows)
    x, g, y, model = sample("dgp2star")
    test = run_test(method, model, settled_fit(model), PAPER)
    statistic, draws = literal.quadratic_test(method, x, g, y, multipliers(test))
    assert test.statistic == pytest.approx(statistic, rel=1e-10)
    assert test.terms()[0]["contribution"].sum() == pytest.approx(statistic, rel=1e-10)
    np.testing.assert_allclose(test.draws, draws, rtol=tolerance)


def test_probit_statistic_uses_the_probit_gradient(data):
    model, fit = model_and_fit("voted ~ age + w", data, family="probit")
    settings = Settings(standardize=False)
    split = split_rows(model.sample.dependence, None, 0)
    direction = learn_svm_direction(fit, split.train, False, settings)
    x = data[["age", "w"]].to_numpy()
    design = np.column_stack([np.ones(len(x)), x])[split.test]
    index = design @ list(fit.theta.values())
    k = literal.kernel(x[split.test], x[direction.support], direction.kernel.bandwidth)
    residual = data.voted.to_numpy()[split.test] - stats.norm.cdf(index)
    expected = literal.svm_test(
        k, direction.eta, design * stats.norm.pdf(index)[:, None], residual, []
    )
    result = spec_test("voted ~ age + w", data, family="probit", method="ocsvm", standardize=False)
    assert result.statistic == pytest.approx(expected.projected_chi_square, rel=1e-10)


def test_bootstrap_pvalue_counts_the_statistic_itself(data):
    result = spec_test("y ~ age", data, method="gp", n_boot=99)
    assert result.pvalue == (np.sum(result.null_draws >= result.statistic) + 1) / 100
