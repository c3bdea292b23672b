import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

from misspec import spec_test
from misspec.methods.kernels import Kernel, median_distance
from misspec.methods.procedure import run_test
from misspec.methods.svm import solver
from misspec.methods.svm.direction import learn_svm_direction
from misspec.models.fitting import refit_on
from misspec.settings import Settings
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.structure.stage import settled_fit


@pytest.mark.parametrize(("method", "ridge"), [("ocsvm", 0), ("nusvm", 0), ("nusvm", 0.1)])
@pytest.mark.parametrize("nu", [0.3, 0.6, 0.95])
def test_the_weights_solve_the_dual_problem(method, ridge, nu):
    x, y = draw_paper_design("dgp3", np.random.default_rng(0), 100, 10)
    model, m = paper_model("dgp3", x, y), 30
    fit = refit_on(model, settled_fit(model), np.arange(m))
    direction = learn_svm_direction(
        fit, np.arange(m), method == "nusvm", Settings(standardize=False, nu=nu, ridge=ridge)
    )

    z, labels = fit.moments.residual[:m], np.ones(m)
    total, bound = 1, 1 / (nu * m)
    if method == "nusvm":
        z, labels, total, bound = np.append(z, np.zeros(m)), np.repeat([1, -1], m), nu, 1 / (2 * m)
    z = (z + np.abs(z).max() + 0.1) * labels
    points = np.resize(x[:m], (len(z), 10))
    matrix = np.outer(z, z) * np.exp(
        -cdist(points, points, "sqeuclidean") / np.median(pdist(x[:m]))
    )
    matrix += ridge * matrix.diagonal().mean() * np.eye(len(z))
    constraints = [{"type": "eq", "fun": lambda a: a.sum() - total}]
    constraints += [{"type": "eq", "fun": lambda a: a @ labels}] * (method == "nusvm")
    start = np.full(len(z), total / len(z))
    best = minimize(
        lambda a: a @ matrix @ a / (start @ matrix @ start),
        start,
        method="SLSQP",
        bounds=[(0, bound)] * len(z),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x

    alpha = np.zeros(len(z))
    alpha[direction.support + m * (direction.label < 0)] = direction.alpha
    assert alpha.max() <= bound + 1e-12
    assert all(abs(constraint["fun"](alpha)) < 1e-12 for constraint in constraints)
    if ridge:
        np.testing.assert_allclose(alpha, best, atol=1e-3 * bound)
    # The two classes' hulls usually overlap, which makes the optimum zero.
    gap = alpha @ matrix @ alpha - best @ matrix @ best
    assert abs(gap) < 1e-4 * (start @ matrix @ start)
    np.testing.assert_allclose(
        direction.eta, (alpha * z)[direction.support + m * (direction.label < 0)]
    )


@pytest.mark.parametrize("method", ["ocsvm", "nusvm"])
def test_the_public_estimators_give_the_same_result(method, data, monkeypatch):
    fast = spec_test("y ~ age + income", data, method=method).statistic
    monkeypatch.setattr(solver, "_through_binding", None)
    assert spec_test("y ~ age + income", data, method=method).statistic == pytest.approx(
        fast, rel=1e-9
    )


def test_an_exact_fit_to_the_training_rows_still_runs():
    model = paper_model("dgp4", *draw_paper_design("dgp4", np.random.default_rng(0), 200, 20))
    settings = Settings(train_share=0.1, standardize=False, theta_from="train")
    two, one = (run_test(m, model, settled_fit(model), settings).score for m in ("nusvm", "ocsvm"))
    assert 0 < two.analytic_pvalue("paper") == one.analytic_pvalue("paper") < 1


@pytest.mark.parametrize(
    ("name", "metric"), [("gaussian", "sqeuclidean"), ("laplacian", "euclidean")]
)
def test_blocked_kernels_equal_their_definition(name, metric):
    rng = np.random.default_rng(0)
    points, centres, eta = rng.normal(size=(20_000, 3)), rng.normal(size=(30, 3)), rng.random(30)
    expected = np.exp(-cdist(points, centres, metric) / 1.7) @ eta
    np.testing.assert_allclose(Kernel(name, 1.7).apply(points, centres, eta), expected, rtol=1e-11)


@pytest.mark.parametrize("rows", [6, 7, 200])
def test_median_distance(rows):
    points = np.random.default_rng(0).normal(size=(rows, 4))
    assert median_distance(points) == pytest.approx(np.median(pdist(points)), rel=1e-12)


def test_a_zero_median_gives_way_to_the_median_positive_distance():
    assert median_distance(np.repeat([[0.1], [3.1]], [90, 10], axis=0)) == pytest.approx(3)


@pytest.mark.parametrize("method", ["nusvm", "ocsvm"])
@pytest.mark.parametrize("seed", range(8))
def test_rounding_the_data_leaves_the_pvalue_alone(seed, method):
    x, y = draw_paper_design("dgp1", np.random.default_rng(seed), 400, 2 + seed)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    exact, rounded = (spec_test("y ~ .", d, method=method).pvalue for d in (data, data.round(7)))
    assert rounded == pytest.approx(exact, abs=0.002)
