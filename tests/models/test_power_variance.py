import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs.structures import gravity
from helpers import model_and_fit, survey

from misspec.intake.rows import Roles
from misspec.models.power_variance import refitted


@pytest.mark.parametrize("is_absorbed", [True, False])
def test_beyond_the_squared_mean_the_refit_is_statsmodels_gamma_fit(is_absorbed, monkeypatch):
    data = gravity(2.2, None)(np.random.default_rng(0), 45)["data"]
    whole = "y ~ far + pact + C(o) + C(d)"
    roles = Roles(absorb=["o", "d"]) if is_absorbed else None
    fit = model_and_fit("y ~ far + pact" if is_absorbed else whole, data, roles, family="poisson")[
        1
    ]
    monkeypatch.setattr("misspec.models.power_variance._trend", lambda *given: (1.0, 99, -np.inf))
    gamma = smf.glm(whole, data, family=sm.families.Gamma(sm.families.links.Log())).fit()
    ratio = refitted(fit).moments.residual / fit.moments.slope
    np.testing.assert_allclose(ratio + 1, data.y / gamma.mu, rtol=0.01)


def test_true_poisson_counts_keep_their_fit_however_wide_their_means():
    for seed in range(20):
        data = survey(600, seed)
        data["y"] = np.random.default_rng(seed).poisson(np.exp((data.age - 50) / 5))
        fit = model_and_fit("y ~ age", data, family="poisson")[1]
        assert refitted(fit) is fit
