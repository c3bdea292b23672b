"""Each path for a large job gives what the plain one does, and a job that cannot fit is refused."""

import weakref

import numpy as np
import pandas as pd
import pytest
from growth import job
from helpers import model_and_fit

from misspec import InputError, repair, spec_test
from misspec.diagnosis.terms.score_test import TermScorer
from misspec.intake.rows import Roles
from misspec.methods.adaptive import draws, later_draws
from misspec.methods.procedure import run_test
from misspec.methods.svm import direction, score
from misspec.models import lagged
from misspec.numerics import least_squares, memory, sparse_columns
from misspec.numerics.effects import Effects, dummies
from misspec.numerics.projection import Projection, orthonormalize, weighted_gram
from misspec.settings import Settings
from misspec.tables import partitions

pytestmark = pytest.mark.filterwarnings("ignore")


def run(method, n_boot=99, **settings):
    given = job(None, **settings)
    roles = Roles(**{key: given[key] for key in ("cluster", "weights") if key in given})
    model, fit = model_and_fit(given["model"], given["data"], roles, family=given["family"])
    return run_test(method, model, fit, Settings(n_boot=n_boot))


@pytest.mark.parametrize("levels_seen", [200, 180])
@pytest.mark.parametrize("is_centred", [True, False])
def test_sparse_dummies_project_as_dense_ones(levels_seen, is_centred):
    rng = np.random.default_rng(0)
    matrix = np.c_[
        np.ones(3000), rng.normal(size=(3000, 2)), np.eye(200)[np.arange(3000) % 200, 1:]
    ]
    matrix[:, 1:] -= is_centred * matrix[:, 1:].mean(axis=0)
    matrix = matrix[np.arange(3000) % 200 < levels_seen]
    factor, y = rng.lognormal(size=len(matrix)), rng.normal(size=len(matrix))
    scaled = matrix * factor[:, None]
    assert sparse_columns.SparseColumns.of(scaled)
    np.testing.assert_allclose(weighted_gram(matrix, factor), scaled.T @ scaled, atol=1e-9)
    basis, transform = orthonormalize(scaled)
    fitted = scaled @ np.linalg.lstsq(scaled, y)[0]
    assert basis.shape[1] == levels_seen + 2
    np.testing.assert_allclose(basis, scaled @ transform, atol=1e-10)
    np.testing.assert_allclose(basis @ (y @ basis), fitted, atol=1e-9)
    if levels_seen == 200:
        order = rng.permutation(len(y))
        rough = Projection.in_single_precision(matrix, factor[order], order)
        np.testing.assert_allclose(rough.of_residual(y[order]), (y - fitted)[order], atol=1e-4)


def test_a_column_that_is_only_nearly_redundant_is_kept():
    matrix = np.random.default_rng(0).normal(size=(500, 80))
    matrix[:, 0] = matrix[:, 1] + 1e-7 * matrix[:, 0]
    assert orthonormalize(matrix)[0].shape[1] == 80


@pytest.mark.parametrize("years", [0, 5])
def test_locally_linked_effects_are_removed_exactly(years):
    rng = np.random.default_rng(0)
    worker = np.arange(6000) // 6
    factors = [worker, pd.factorize(2 * worker // 3 + rng.integers(3, size=6000))[0]]
    factors += [rng.integers(years, size=6000)] if years else []
    root, y = rng.lognormal(0, 0.3, 6000), rng.normal(size=6000)
    effects = Effects(factors, root)
    assert effects._banded
    left = effects.remove(y)
    # What is left has no part along a dummy, and what was taken lies wholly along them.
    assert max(np.abs(left @ dummies(codes, root)).max() for codes in factors) < 1e-8
    inside = sum(root * rng.normal(size=6000)[codes] for codes in factors)
    np.testing.assert_allclose(effects.remove(y + inside), left, atol=1e-7)


@pytest.mark.parametrize("more", [{}, {"family": "logit"}, {"cluster": "g", "levels": 40}])
def test_draws_in_rounds_are_those_of_one_round_and_are_audited(more, monkeypatch):
    whole = run("adaptive", 130, rows=300, **more)
    expected = whole.draws, whole.joint.adjusted_pvalue(1.0)
    for module in (draws, later_draws):
        monkeypatch.setattr(module, "ROUND", 50)
    test = run("adaptive", 130, rows=300, **more)
    np.testing.assert_allclose(test.draws, expected[0], atol=1e-3)
    assert test.joint.adjusted_pvalue(1.0) == expected[1]
    replay = test.replay()
    assert replay["multipliers"].shape[1] == 50
    np.testing.assert_allclose(test.recompute(None, replay).draws, test.draws, atol=5e-3)


@pytest.mark.parametrize("more", [{}, {"family": "poisson", "weights": "lat"}])
def test_single_precision_gives_the_svm_its_statistic_and_the_audit_checks_it(more, monkeypatch):
    exact = run("ocsvm", **more).statistic
    for module, name in ((direction, "SINGLE_PRECISION_ROWS"), (score, "LONG_ROWS")):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(least_squares, "LONG_ROWS", 0)
    test = run("ocsvm", **more)
    rough, replay = test.statistic, test.replay()
    assert rough != exact and rough == pytest.approx(exact, rel=1e-4)
    assert run("ocsvm", **more).recompute(test.learned(), replay).statistic == rough
    replay["direction"] = replay["direction"] + 0.01 * test.fit.moments.residual
    audited = run("ocsvm", **more).recompute(test.learned(), replay)
    assert audited.statistic == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_the_screen_of_lags_loses_none(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rows, length, lag = rng.choice([60, 400]), rng.choice([8, 30, 400]), rng.choice([1, 2, 4, 12])
    y = [rng.normal(size=rows), 1.0 * rng.poisson(1, rows), 1e6 + rng.normal(size=rows).cumsum()]
    y, series = y[seed % 3], np.arange(rows) // length
    column = np.where(rng.random(rows) < 0.08, rng.permutation(y), np.roll(y, lag)) - 3
    columns = np.array([rng.normal(size=rows), column])
    found = lagged._matching_lags(columns, y, series)
    monkeypatch.setattr(lagged, "_likely_lags", lambda *_: range(24, 0, -1))
    assert found == lagged._matching_lags(columns, y, series)


def test_small_files_give_the_same_together_as_apart(tmp_path, monkeypatch):
    data = job(None, rows=6000)["data"].assign(word=lambda d: d.g.map("w{}".format))
    data.assign(key=data.t % 90).to_parquet(tmp_path, partition_cols=["key"])
    given = {"partitioned": True, "n_boot": 99, "subset": "x3 > -1"}
    assert len(partitions.find_partitions(tmp_path).pieces) < 40
    together = spec_test("y ~ x0 + x1 + word + key", tmp_path, **given)
    monkeypatch.setattr(partitions, "BUNDLE_BYTES", 0)
    assert len(partitions.find_partitions(tmp_path).pieces) == 90
    apart = spec_test("y ~ x0 + x1 + word + key", tmp_path, **given)
    assert together.nobs == apart.nobs and together.theta == pytest.approx(apart.theta)
    assert together.statistic == pytest.approx(apart.statistic, rel=1e-4)


def test_an_id_is_found_in_a_subset_of_a_table_in_batches(tmp_path):
    data = job(None, rows=6000, levels=300)["data"][["y", "x0", "x2", "g"]]
    data.assign(y=data.y + 2 * np.sin(data.g**2)).to_parquet(tmp_path / "a.parquet")
    result = spec_test("y ~ x0", tmp_path, partitioned=True, subset="x2 > 0", n_boot=19)
    assert any("clusters by 'g'" in note for note in result.notes)


@pytest.mark.parametrize(
    ("command", "more", "advice"),
    [
        (spec_test, {"terms": " + C(g)", "levels": 900, "rows": 50_000}, "absorb='g'"),
        (spec_test, {"family": "multinomial", "classes": 20, "rows": 50_000}, "`subset`"),
        (repair, {"terms": " + C(g)", "levels": 200, "rows": 50_000}, "Repair it on a `subset`"),
    ],
)
def test_a_job_that_cannot_fit_is_refused(command, more, advice, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    assert memory.most_bytes() <= 1000 * 2**20
    given = job(None, **more)
    with pytest.raises(InputError, match=f"GB of memory.*{advice}"):
        command(given.pop("model"), **given)


def test_running_out_of_memory_is_an_error_with_advice(monkeypatch):
    monkeypatch.setattr(draws, "draw_multipliers", lambda *_: np.ones(2**57))
    with pytest.raises(InputError, match="memory ran out"):
        spec_test("y ~ x0", job(None)["data"])


def test_plain_columns_have_the_limit_of_any_others():
    with pytest.raises(InputError, match="limit is 1,000"):
        spec_test(**job(None, rows=1100, covariates=1001))


def test_a_repair_is_the_same_however_few_terms_are_kept(monkeypatch, tmp_path):
    given = job(tmp_path, rows=1500)
    model = given.pop("model")
    usual = repair(model, **given)
    monkeypatch.setattr("misspec.diagnosis.terms.score_test.KEPT_CELLS", 3 * 1500)
    assert "x1**2" in usual.formula
    assert repair(model, **given).summary() == usual.summary()


def test_a_repair_keeps_few_equations_terms_at_a_time(monkeypatch, tmp_path):
    alive, counts, prepare = weakref.WeakSet(), [], TermScorer.prepare

    def counted(scorer, terms):
        alive.add(scorer)
        counts.append(len(alive))
        prepare(scorer, terms)

    given = job(tmp_path, "multinomial", rows=1500, covariates=2, classes=7)
    given["data"]["y"] = np.where(
        given["data"]["x1"].abs() > 1.5, given["data"]["y"].clip(4), given["data"]["y"]
    )
    monkeypatch.setattr(TermScorer, "prepare", counted)
    assert repair(model := given.pop("model"), **given).formula != model
    assert max(counts) <= 3


@pytest.mark.parametrize("count", [30_000, 25_000])
def test_a_long_basis_is_that_of_the_shuffled_rows(count):
    rng = np.random.default_rng(0)
    gradient = np.asfortranarray(rng.normal(size=(30_000, 4)) + 3)
    order, factor = rng.permutation(30_000)[:count], rng.uniform(0.5, 2, count)
    columns = gradient[order] * factor[:, None]
    residual = columns.sum(axis=1) + rng.normal(size=count)
    left = residual - columns @ np.linalg.lstsq(columns, residual)[0]
    rough = Projection.in_single_precision(gradient, factor, order)
    np.testing.assert_allclose(rough.of_residual(residual), left, atol=1e-3)
