"""The fast statistics against the paper's formulas, transcribed in benchmarks/literal.py."""

import literal
import numpy as np
import pytest
from helpers import model_and_fit
from scipy import stats

from misspec import spec_test
from misspec.directions.split import split_sample
from misspec.directions.svm import learn_svm_direction
from misspec.inference import quadratic
from misspec.inference.multipliers import draw_multipliers, multiplier_blocks
from misspec.inference.procedure import svm_score
from misspec.models.fitting import fit_model, refit_on
from misspec.settings import Settings
from misspec.simulation.paper_designs import draw_paper_design, paper_model

PAPER = Settings(train_share=0.2, standardize=False, theta_from="train", n_boot=40)


def sample(design):
    x, y = draw_paper_design(design, np.random.default_rng(1), 200, 10)
    g = np.column_stack([np.ones(len(y)), x]) if design.endswith("star") else x
    return x, g, y, paper_model(design, x, y)


def multipliers(method, units, settings=PAPER):
    return np.vstack(list(multiplier_blocks(method, settings, units, 7)))


@pytest.mark.parametrize("design", ["dgp3", "dgp1star"])
@pytest.mark.parametrize("method", ["ocsvm", "nusvm"])
def test_svm_statistics_and_draws(design, method):
    x, g, y, model = sample(design)
    fit = fit_model(model)
    split = split_sample(model.sample, 0.2, 0)
    train, test = split.train, split.test
    theta = np.linalg.lstsq(g[train], y[train])[0]
    support, eta, sigma = literal.learn(method, x[train], g[train], y[train], g[train] @ theta)
    direction = learn_svm_direction(refit_on(model, fit, train), train, method, PAPER)
    # The solver's α has an arbitrary scale; the library uses the paper's.
    eta *= np.abs(direction.eta).sum() / np.abs(eta).sum()
    k, residual = literal.kernel(x[test], support, sigma), y[test] - g[test] @ theta
    expected = literal.svm_test(k, eta, g[test], residual, multipliers(method, len(test)))

    score = svm_score(model, fit, method, PAPER)
    assert score.chi_square("paper") == pytest.approx(expected.paper_chi_square, rel=1e-10)
    assert score.chi_square("projected") == pytest.approx(expected.projected_chi_square, rel=1e-10)
    assert score.root_n_mean == pytest.approx(expected.root_n_mean, rel=1e-10)
    np.testing.assert_allclose(
        score.draws(method, PAPER), expected.draws, atol=1e-10 * expected.draws.max(), rtol=0
    )
    assert score.analytic_pvalue("paper") == pytest.approx(
        stats.chi2.sf(expected.paper_chi_square, 1)
    )


@pytest.mark.parametrize("method", ["gp", "kcm", "icm"])
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("kept_rows", [0, 3000])
def test_quadratic_statistics_and_draws(method, precision, tolerance, kept_rows, monkeypatch):
    monkeypatch.setattr(quadratic, "DRAW_PRECISION", precision)
    monkeypatch.setattr(quadratic, "KEPT_ROWS", kept_rows)
    x, g, y, model = sample("dgp2star")
    statistic, draws = literal.quadratic_test(method, x, g, y, multipliers(method, len(y)))
    test = quadratic.QuadraticTest(fit_model(model), method, PAPER)
    assert test.statistic == pytest.approx(statistic, rel=1e-10)
    assert test.contributions().sum() == pytest.approx(statistic, rel=1e-10)
    np.testing.assert_allclose(test.draws(), draws, rtol=tolerance)


def test_probit_statistic_uses_the_probit_gradient(data):
    model, fit = model_and_fit("voted ~ age + w", data, family="probit")
    settings = Settings(standardize=False)
    split = split_sample(model.sample, None, 0)
    direction = learn_svm_direction(fit, split.train, "ocsvm", settings)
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


@pytest.mark.parametrize(
    ("kind", "third", "fourth"), [("rademacher", 0, 1), ("mammen", 1, 2), ("normal", 0, 3)]
)
def test_multipliers_have_their_moments(kind, third, fourth):
    values = draw_multipliers(kind, np.random.default_rng(0), 3000, 333)
    assert values.shape == (3000, 333)
    assert [np.mean(values**k) for k in (1, 2, 3, 4)] == pytest.approx(
        [0, 1, third, fourth], abs=0.03
    )
    assert np.abs(np.corrcoef(values.T) - np.eye(333)).max() < 0.1


def test_normal_multipliers_are_normal():
    values = draw_multipliers("normal", np.random.default_rng(0), 200, 500).ravel()
    assert stats.kstest(values, "norm").pvalue > 0.001


def test_bootstrap_pvalue_counts_the_statistic_itself(data):
    result = spec_test("y ~ age", data, method="gp", n_boot=99)
    assert result.pvalue == (np.sum(result.null_draws >= result.statistic) + 1) / 100
