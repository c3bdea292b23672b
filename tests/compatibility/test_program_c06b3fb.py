"""A program written against the release c06b3fb. It uses the names that it added, and never
changes."""

import inspect
import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
import yaml
from helpers import misspec as shell
from helpers import panel
from matplotlib import pyplot

import misspec
from misspec import RepairResult, repair, spec_test

MODEL_KEYWORDS = {
    **dict.fromkeys(("weights", "cluster", "extra", "offset", "exposure", "absorb", "time")),
    **{"family": "gaussian", "quantile": None, "estimator": "ols", "penalty": None},
    **{"n_boot": 999, "rng": None},
}
TEST_KEYWORDS = {
    **dict.fromkeys(("inference", "multiplier", "bandwidth", "train_share", "learner")),
    **{"method": "adaptive", "variance": "projected", "kernel": "gaussian", "nu": 0.5},
    **{"ridge": 0.1, "standardize": True, "theta_from": "all"},
}


@pytest.fixture
def firms():
    data = panel(60)
    return data.assign(y=data.y + 0.5 * data.x**2, t=np.arange(len(data)))


@pytest.mark.parametrize(
    ("function", "positional", "keywords"),
    [
        (spec_test, ["model", "data", "y"], MODEL_KEYWORDS | TEST_KEYWORDS),
        (repair, ["formula", "data"], MODEL_KEYWORDS),
    ],
)
def test_the_signatures(function, positional, keywords, firms):
    parameters = inspect.signature(function).parameters
    assert list(parameters)[: len(positional)] == positional
    assert {name: parameters[name].default for name in keywords} == keywords
    assert function("y ~ x", firms, **keywords).to_dict() == function("y ~ x", firms).to_dict()
    with pytest.raises(TypeError, match="familly"):
        function("y ~ x", firms, familly="logit")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("c ~ x", {"family": f}) for f in ("tweedie", "zip", "zinb", "hurdle")),
        *(("year ~ x", {"family": f}) for f in ("ordered_logit", "ordered_probit", "multinomial")),
        ("I(w / 3) ~ x", {"family": "beta"}),
        ("Surv(w, c > 0) ~ x + strata(year)", {"family": "cox"}),
        *(("y ~ x + z", {"estimator": e}) for e in ("ridge", "elasticnet")),
        ("y ~ x", {"absorb": ["firm", "year"], "cluster": ["state", "boss"]}),
        ("y ~ x + lag(y) + lag(y, 2)", {"time": "t"}),
        ("y ~ x", {"method": "nusvm", "ridge": 0.2}),
    ],
)
def test_the_options_of_a_formula(formula, options, firms):
    assert spec_test(formula, firms, n_boot=19, **options).nobs >= len(firms) - 2


def test_the_result(firms):
    result = spec_test("y ~ x + z", firms, n_boot=99)
    assert {"checks", "revision"} <= set(json.loads(json.dumps(result.to_dict())))
    assert result.revision >= 3
    first, spread = result.findings[0], result.checks["spread"]
    assert (first.term, first.equation, result.misfit.rows) == ("I(x**2)", "", [])
    assert first.share > 0.1
    assert set(vars(spread)) >= {"pvalue", "size", "summary", "variable", "advice"}
    assert len(result.quantiles.ranks) == len(result.quantiles.values) < result.quantiles.rows
    assert result.plot_quantiles().axes
    counts = spec_test("c ~ x", firms, family="poisson", n_boot=19)
    assert set(counts.checks) >= {"dependence", "dispersion", "zeros"}
    pyplot.close("all")


def test_a_repair(firms):
    result = repair(formula="y ~ x + z", data=firms, absorb="firm", n_boot=99, rng=1)
    assert isinstance(result, RepairResult)
    assert (result.formula, result.family) == ("y ~ x + z + I(x**2)", "gaussian")
    (step,) = result.steps
    assert (step.change, step.formula, step.family) == ("Add I(x**2)", result.formula, "gaussian")
    assert step.error == pytest.approx((1 - step.gain) * result.account.start.error)
    assert (result.original.pvalue, result.headroom) == (0.01, None)
    assert isinstance(result.test, misspec.SpecTestResult)
    assert list(result.effects) == ["before", "after", "low", "high"]
    assert list(result.effects.index) == ["x", "z"]
    assert result.predict(rows=firms).mean() == pytest.approx(firms.y.mean())
    assert set(json.loads(json.dumps(result.to_dict()))) >= {
        *("formula", "family", "start", "start_pvalue", "steps", "pvalue", "effects", "headroom"),
        *("is_full", "alpha", "warnings", "test"),
    }
    assert str(result) == result.summary()
    assert result.plot().axes
    assert "<html" in result.to_html()
    assert "I(x**2)" in repair(smf.ols("y ~ x + z", firms).fit(), n_boot=99).formula
    pyplot.close("all")


def test_the_flags(firms, tmp_path):
    firms.to_csv(tmp_path / "a.csv", index=False)
    common = ["--absorb=firm", "--absorb=year", "--cluster=state", "--numeric=x", "--n-boot=19"]
    flags = [*common, "--time=year", "--ridge=0.2", "--method=nusvm", "--json"]
    printed = json.loads(shell("test", "a.csv", "y ~ x", *flags, cwd=tmp_path).stdout)
    assert (printed["n_clusters"], printed["settings"]["ridge"]) == (20, 0.2)
    flags = [*common, "--weights=w", "--offset=z", "--exposure=w", "--extra=p", "--seed=1"]
    flags += ["--family=poisson", "--estimator=ols", "--encoding=utf-8", "--delimiter=,"]
    flags += ["--decimal=.", "--header-row=1", "--sheet=a", "--missing=?", "--text=boss"]
    done = shell("repair", "a.csv", "c ~ x", *flags, "--json", "--report=a.html", cwd=tmp_path)
    assert json.loads(done.stdout)["test"]["seed"] == 1
    assert (tmp_path / "a.html").exists()
    shown = shell("repair", "--help").stdout + shell("run", "--help").stdout
    assert all(flag in shown for flag in ("--time", "--quantile", "--penalty", "--full-output"))


def test_the_targets_and_configuration_keys(tmp_path):
    grid = {"name": "g", "designs": ["edge_logit_rare", "cox_null"], "q": [3], "ridge": 0.2}
    roles = {"absorb": ["firm", "year"], "cluster": ["firm", "year"], "read": {"numeric": ["x"]}}
    config = {
        "datasets": [
            {"name": "a", "file": "a.csv", "formula": "y ~ x", "repair": True, **roles},
            {"name": "b", "statsmodels": "sunspots", "formula": "y ~ lag(y)", "time": "YEAR"},
            {"name": "c", "statsmodels": "grunfeld", "formula": "y ~ x", "absorb": "firm"},
        ],
        "tests": {"ridge": 0.2},
        "empirical": {"ridge": 0.2},
        "edge": {"replications": 2, "grids": [grid]},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "a.csv").touch()
    done = shell("run", "all", "edge", "--dry-run", "--full-output", cwd=tmp_path)
    assert all(f"rule {name}:" in done.stdout + done.stderr for name in ("edge", "repair_model"))
