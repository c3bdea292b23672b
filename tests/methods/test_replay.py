"""The stored form of a search gives the search's own numbers, by another route."""

import numpy as np
import pytest
from helpers import bent, model_and_fit, survey

from misspec.intake.rows import Roles
from misspec.methods.adaptive import learned
from misspec.methods.procedure import run_test
from misspec.settings import Settings
from misspec.tables.store import read_arrays, write_arrays


def assert_replays(model, fit, folder):
    test = run_test("adaptive", model, fit, Settings(n_boot=39))
    write_arrays(folder / "replay.parquet", test.replay(), {})
    again = test.recompute(None, read_arrays(folder / "replay.parquet"))
    assert again.statistic == pytest.approx(test.statistic, abs=1e-3, rel=1e-4)
    np.testing.assert_allclose(again.terms, test.terms()[0]["z"], atol=2e-3)
    np.testing.assert_allclose(again.draws, test.draws, atol=2e-3)


@pytest.mark.parametrize(
    ("formula", "rows", "roles", "family"),
    [
        ("cost ~ age + income + region", 300, {}, "gaussian"),
        ("y ~ age + income - 1", 2500, {"weights": "w"}, "gaussian"),
        ("voted ~ age + income + region", 300, {}, "logit"),
        ("visits ~ age + income", 300, {"cluster": "school"}, "poisson"),
        ("y ~ age + income", 300, {}, "quantile"),
        ("y ~ age + income", 300, {"cluster": ["school", "w"]}, "gaussian"),
        ("y ~ age + income", 300, {"time": "cost"}, "gaussian"),
        ("visits ~ age + income", 1000, {"absorb": ["w", "region"]}, "poisson"),
        ("y ~ age + income", 1000, {"absorb": "w", "cluster": "school"}, "gaussian"),
        ("y ~ cost + age | income + age", 300, {}, "gaussian"),
        ("voted ~ age + income + region", 21_000, {"weights": "w"}, "logit"),
        ("y ~ age + income", 21_000, {"absorb": "school", "cluster": "school"}, "gaussian"),
        ("y ~ age + w", 21_000, {"absorb": np.arange(21_000) // 5}, "gaussian"),
        ("y ~ cost + age | income + age", 21_000, {}, "gaussian"),
    ],
)
def test_every_kind_of_draw(formula, rows, roles, family, tmp_path):
    assert_replays(*model_and_fit(formula, survey(rows), Roles(**roles), family=family), tmp_path)


def test_a_noisy_index(tmp_path):
    data = bent(lambda d: -0.8 * d.x1, n=150, q=20)
    assert_replays(*model_and_fit("I(y > 0) ~ .", data, family="logit"), tmp_path)


def test_a_pool_of_thousands_of_products(tmp_path):
    assert_replays(*model_and_fit("y ~ .", bent(lambda d: 0, n=400, q=70)), tmp_path)


def test_screened_directions(monkeypatch, tmp_path):
    monkeypatch.setattr(learned, "DEFAULT_FULL_CELLS", 0)
    assert_replays(*model_and_fit("y ~ .", bent(lambda d: d.x1 * d.x2, q=6)), tmp_path)
