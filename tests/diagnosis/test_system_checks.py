"""The checks of models with several equations, and of spread in a panel."""

import numpy as np
import pytest
from designs.checks import DESIGNS
from fitters import table
from helpers import model_and_fit
from scipy.stats import norm

from misspec import spec_test
from misspec.diagnosis.checks.table import run_checks
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.structure.stage import settled_fit


def alarms(design, check, count):
    found = []
    for seed in range(count):
        given = DESIGNS[design](np.random.default_rng(seed))
        fit = settled_fit(build_model(Request.of(given["model"], given["data"], **given)))
        found.append(run_checks(fit).checks[check].pvalue <= 0.05)
    return sum(found)


@pytest.mark.parametrize(
    ("design", "check"),
    [
        ("null_zip", "dispersion"),
        ("null_hurdle", "dispersion"),
        ("null_spread_persistent", "spread"),
    ],
)
def test_a_check_is_quiet_on_a_right_model(design, check):
    assert alarms(design, check, 100) <= 11


def test_overdispersed_counts_beside_extra_zeros_are_found():
    assert alarms("overdispersed_zip", "dispersion", 20) >= 14


@pytest.mark.parametrize("family", ["zip", "hurdle"])
def test_the_dispersions_score_has_the_variance_that_it_states(family):
    model, fit = model_and_fit("y ~ x + z", table("zip", n=100_000), family=family)
    theta = np.array([*fit.theta.values()])
    drawn = model.with_outcome(model.draw_outcome(theta, np.random.default_rng(1).random(100_000)))
    score = drawn.dispersion_score(theta)
    assert abs(score.residual.sum()) < 3 * np.sqrt(score.variance.sum())
    assert np.sum(score.residual**2) == pytest.approx(score.variance.sum(), rel=0.05)


def test_proportional_hazards_by_variable_agree_with_lifelines():
    lifelines = pytest.importorskip("lifelines")
    from lifelines.datasets import load_rossi
    from lifelines.statistics import proportional_hazard_test

    fit = lifelines.CoxPHFitter().fit(rossi := load_rossi(), "week", "arrest")
    theirs = proportional_hazard_test(fit, rossi, time_transform="rank").summary.p
    check = spec_test(fit, rossi, n_boot=19).checks["proportional"]
    assert check.variable == "age" and "`age`" in check.summary
    ours = [check.by_variable[name] for name in theirs.index]
    np.testing.assert_allclose(norm.isf(np.divide(ours, 2)), norm.isf(theirs / 2), atol=0.45)


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_a_slope_that_differs_by_threshold_is_named(cluster):
    data = table("gaussian", n=1500)
    latent = data.x + np.random.default_rng(1).logistic(size=1500)
    data["y"] = 1 * (latent > -1.5) + (latent + 0.6 * data.z > 0.2) + (latent + data.z > 2.5)
    result = spec_test("y ~ x + z + g", data, family="ordered_logit", cluster=cluster, n_boot=19)
    check = result.checks["proportional"]
    assert (check.variable, sorted(check.by_variable)) == ("z", ["g", "x", "z"])
    assert check.pvalue < 1e-3 < min(check.by_variable["x"], check.by_variable["g"])
