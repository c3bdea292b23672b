"""The names that the manual shows: keywords, results, flags, targets and configuration keys."""

import inspect
import json
import pickle

import pytest
import yaml
from helpers import misspec as shell
from helpers import panel, survey
from matplotlib import pyplot
from sklearn.linear_model import Ridge

import misspec
from misspec import repair, spec_test

MODEL_KEYWORDS = {
    **dict.fromkeys(("weights", "cluster", "extra", "offset", "exposure", "absorb", "time")),
    **{"family": "gaussian", "quantile": None, "estimator": "ols", "penalty": None},
    **{"coordinates": None, "predictions": None, "n_boot": 999, "rng": None},
}
TEST_KEYWORDS = {
    **dict.fromkeys(("inference", "multiplier", "bandwidth", "train_share", "learner")),
    **{"method": "adaptive", "variance": "projected", "kernel": "gaussian", "nu": 0.5},
    **{"ridge": 0.1, "standardize": True, "theta_from": "all", "tolerance": None},
}
FIELDS = {
    *("method", "inference", "statistic", "pvalue", "nobs", "n_dropped", "n_clusters", "model"),
    *("null", "covariates", "theta", "seed", "settings", "findings", "misfit", "notes", "warnings"),
    *("checks", "revision", "gap", "tolerance", "relevance", "withheld", "effects"),
}
TUNING = {"kernel": "laplacian", "train_share": 0.3, "theta_from": "train", "ridge": 0.2}
TUNING |= {"multiplier": "mammen"}
READ = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "header_row": 1, "sheet": "a"}
ROLES = {"weights": "w", "cluster": "school", "offset": "w", "exposure": "w"}


@pytest.fixture
def firms():
    data = panel(60)
    return data.assign(y=data.y + 0.5 * data.x**2)


@pytest.mark.parametrize(
    ("function", "positional", "keywords"),
    [
        (spec_test, ["model", "data", "y"], MODEL_KEYWORDS | TEST_KEYWORDS),
        (repair, ["formula", "data"], MODEL_KEYWORDS),
    ],
)
def test_the_keywords(function, positional, keywords, firms):
    parameters = inspect.signature(function).parameters
    assert list(parameters)[: len(positional)] == positional
    assert {name: parameters[name].default for name in keywords} == keywords
    assert function("y ~ x", firms, **keywords).to_dict() == function("y ~ x", firms).to_dict()
    with pytest.raises(TypeError, match="familly"):
        function("y ~ x", firms, familly="logit")


def test_the_results(firms):
    result = spec_test("y ~ x + z", firms, learner=Ridge(), n_boot=99)
    assert set(json.loads(json.dumps(result.to_dict()))) == FIELDS
    assert all(hasattr(result, name) for name in FIELDS) and len(result.null_draws) == 99
    first = result.findings[0]
    assert (first.kind, first.term, first.axis, first.equation) == ("curvature", "I(x**2)", "x", "")
    assert str(result) == result.summary() == pickle.loads(pickle.dumps(result)).summary()
    mended = repair("y ~ x + z", firms, absorb="firm", n_boot=99)
    assert isinstance(mended, misspec.RepairResult) and isinstance(mended.steps[0], misspec.Step)
    assert set(json.loads(json.dumps(mended.to_dict()))) >= {
        *("formula", "family", "start", "start_pvalue", "steps", "pvalue", "effects", "headroom"),
        *("is_full", "alpha", "warnings", "test"),
    }
    assert all(
        figure.axes for figure in (result.plot(top=1), result.plot_quantiles(), mended.plot())
    )
    pyplot.close("all")


def test_the_flags(tmp_path):
    survey().to_csv(tmp_path / "a.csv", index=False)
    shared = {**READ, **ROLES, "missing": "?", "text": "region", "numeric": "age", "seed": 1}
    shared |= {"extra": "income", "n_boot": 19, "report": "a.html"}
    tested = {**TUNING, "bandwidth": 2, "nu": 0.4, "estimator": "lasso", "penalty": 0.1}
    tested |= {"method": "ocsvm", "inference": "bootstrap", "variance": "paper"}
    for command, own in (("test", tested), ("repair", {"family": "quantile", "quantile": 0.3})):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in (shared | own).items()]
        printed = json.loads(
            shell(command, "a.csv", "y ~ age", *flags, "--json", cwd=tmp_path).stdout
        )
        result = printed.get("test", printed)
        assert (result["nobs"], result["n_clusters"], result["seed"]) == (240, 40, 1)
        assert command != "test" or result["settings"].items() >= TUNING.items()
    shown = shell("test", "--help").stdout
    assert all(f"--{name}" in shown for name in ("absorb", "time", "coordinates", "no-standardize"))


def test_the_targets_and_configuration_keys(tmp_path):
    grid = {"name": "g", "designs": ["dgp1", "edge_logit_rare", "mine"], "q": [10], "n": [200]}
    grid |= {"methods": ["nusvm"], "variances": ["paper"], "bandwidths": [1], "nus": [0.5]}
    study = {"replications": 2, "n_boot": 19, "chunk_size": 2, "levels": [0.05]}
    study |= {"timing_replications": 1, "designs": {"mine": "own.py:design"}}
    study |= {"grids": [grid | TUNING | {"estimator": "lasso", "standardize": False}]}
    tests = TUNING | {"methods": ["gp"], "repeated_splits": 1, "learner": "own.py:learner"}
    read = READ | {"missing": ["?"], "text": ["region"], "numeric": ["age"], "partitioned": False}
    datasets = [
        {"name": "a", "file": "a.csv", "read": read, "formula": "y ~ x", "repair": True, **ROLES},
        {"name": "b", "statsmodels": "randhie", "model": "own.py:model", "extra": ["income"]},
        {"name": "c", "uci": "wine", "formula": "y ~ .", "estimator": "lasso", "penalty": 1},
        {"name": "d", "statsmodels": "grunfeld", "formula": "y ~ x", "absorb": "g", "time": "t"},
    ]
    config = {"seed": 1, "n_boot": 19, "datasets": datasets, "tests": tests, "empirical": tests}
    config |= {"uci_mirror": ".", "download": {"timeout": 5, "retries": 0, "cache": "cache"}}
    config |= dict.fromkeys(("simulation", "families", "edge"), study)
    (tmp_path / "config.yaml").write_text(
        yaml.safe_dump(config | {"preview": study | {"enabled": True}})
    )
    for name in ("a.csv", "own.py", "wine-quality.csv", "students-dropout.csv"):
        (tmp_path / name).touch()
    targets = ["all", "empirical", "simulation", "paper", "families", "edge"]
    done = shell("run", *targets, "--dry-run", "--full-output", cwd=tmp_path)
    assert all(f"rule {target}:" in done.stdout + done.stderr for target in targets)
