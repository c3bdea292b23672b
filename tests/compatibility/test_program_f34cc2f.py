"""A program written against the release f34cc2f. It uses every public name, and never changes."""

import json
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
import yaml
from helpers import misspec as shell
from helpers import survey
from matplotlib import pyplot
from sklearn.linear_model import Ridge

import misspec
from misspec import InputError, MisspecWarning, MomentModel, NonlinearModel, spec_test

FIELDS = {
    *("method", "inference", "statistic", "pvalue", "nobs", "n_dropped", "n_clusters", "model"),
    *("null", "covariates", "theta", "seed", "settings", "findings", "misfit", "notes", "warnings"),
}
TUNING = {
    "kernel": "laplacian",
    "bandwidth": 2.0,
    "nu": 0.4,
    "train_share": 0.3,
    "standardize": False,
    "theta_from": "train",
    "multiplier": "mammen",
}
GRID = {
    "name": "g",
    "designs": ["dgp1", "dgp3star", "clustered_logit_null", "mine"],
    "q": [10],
    "n": [200],
    "methods": ["nusvm", "ocsvm", "gp", "kcm", "icm", "adaptive"],
    "variances": ["paper", "projected"],
    "bandwidths": [1],
    "nus": [0.5],
    "estimator": "lasso",
    **{key: value for key, value in TUNING.items() if key not in ("bandwidth", "nu")},
}
STUDY = {
    "replications": 2,
    "n_boot": 19,
    "chunk_size": 2,
    "levels": [0.05],
    "timing_replications": 1,
    "designs": {"mine": "own.py:design"},
    "grids": [GRID],
}
TESTS = {**TUNING, "methods": ["gp"], "repeated_splits": 1, "learner": "own.py:learner"}
READ = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "header_row": 1, "sheet": "a"}
ROLES = {"weights": "w", "cluster": "school", "offset": "w", "exposure": "w"}
CONFIG = {
    "seed": 1,
    "n_boot": 19,
    "datasets": [
        {
            "name": "a",
            "file": "a.csv",
            "read": {**READ, "missing": ["?"], "text": ["region"]},
            "formula": "y ~ age",
            "family": "quantile",
            "quantile": 0.3,
            "extra": ["income"],
            "methods": ["adaptive"],
            **ROLES,
        },
        {"name": "b", "statsmodels": "randhie", "model": "own.py:model"},
        {"name": "c", "uci": "wine", "formula": "quality ~ .", "estimator": "lasso", "penalty": 1},
    ],
    "tests": TESTS,
    "empirical": TESTS,
    "uci_mirror": ".",
    "download": {"timeout": 5, "retries": 0, "cache": "cache"},
    "preview": {**STUDY, "enabled": True},
    "simulation": STUDY,
    "families": STUDY,
}


def test_the_result(data):
    data["y"] += (data.age - 45) ** 2 / 100
    result = spec_test(model="y ~ age + income", data=data, y=None, learner=Ridge(), rng=1)
    assert isinstance(result, misspec.SpecTestResult)
    assert set(json.loads(json.dumps(result.to_dict()))) >= FIELDS
    assert all(hasattr(result, name) for name in FIELDS)
    assert len(result.null_draws) == 999
    first = result.findings[0]
    assert (first.label, first.kind, first.variables) == (
        "curvature in `age`",
        "curvature",
        ["age"],
    )
    assert first.term in first.advice
    assert (first.axis, first.pvalue) == ("age", 0.001)
    curve = first.curves[0]
    assert len(curve.x) == len(curve.mean) == len(curve.low) == len(curve.high) > len(curve.label)
    assert result.misfit.low < result.misfit.share < result.misfit.high
    assert str(result) == result.summary() == pickle.loads(pickle.dumps(result)).summary()
    assert result.plot(top=1).axes
    assert "<html" in result.to_html()
    pyplot.close("all")


@pytest.mark.parametrize("method", GRID["methods"][:5])
def test_the_options_of_the_papers_tests(method, data):
    options = {**TUNING, "inference": "bootstrap", "variance": "paper", "n_boot": 19}
    result = spec_test("y ~ age", data, method=method, rng=np.random.default_rng(0), **options)
    assert result.settings.items() >= TUNING.items()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("voted ~ age", {"family": f}) for f in ("logit", "probit", "cloglog", "binomial")),
        *(("visits ~ age", {"family": f, **ROLES}) for f in ("poisson", "negbin")),
        ("cost ~ age", {"family": "gamma", "extra": ["income"]}),
        ("y ~ age", {"family": "quantile", "quantile": 0.3}),
        ("y ~ age + w", {"family": "gaussian", "estimator": "lasso", "penalty": 0.1}),
        ("y ~ cost + age | income + age", {}),
    ],
)
def test_the_options_of_a_formula(formula, options, data):
    assert spec_test(formula, data, method="ocsvm", inference="analytic", **options).nobs == 240


def test_the_other_kinds_of_model(data):
    def line(theta, rows):
        return theta[0] + theta[1] * rows["age"]

    def slopes(theta, rows):
        return np.column_stack([np.ones(len(rows)), rows["age"]])

    fit, x = smf.ols("y ~ age", data).fit(), data[["age"]]
    curve = NonlinearModel(line, outcome="y", covariates=["age"], start=[0, 0], gradient=slopes)
    moment = MomentModel(
        lambda theta, rows: line(theta, rows) - rows["y"],
        theta=fit.params,
        covariates=["age"],
        uses=["y"],
        gradient=slopes,
    )
    given = [(fit,), (Ridge().fit(x, data.y), x, data.y), (curve, data), (moment, data)]
    statistics = [spec_test(*model, method="gp").statistic for model in given]
    assert statistics == pytest.approx([statistics[0]] * 4, rel=1e-5)


def test_errors_and_warnings(data):
    assert issubclass(InputError, ValueError)
    with pytest.raises(InputError):
        spec_test("y ~ nothing", data)
    with pytest.warns(MisspecWarning):
        spec_test("y ~ age", data, method="kcm")


def test_the_flags(tmp_path):
    survey().to_csv(tmp_path / "a.csv", index=False)
    values = {**TUNING, **READ, **ROLES, "missing": "?", "text": "region", "extra": "income"}
    values |= {"family": "gaussian", "estimator": "lasso", "penalty": 0.1, "method": "ocsvm"}
    values |= {"seed": 1, "n_boot": 19, "inference": "bootstrap", "variance": "paper"}
    del values["standardize"]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]
    flags += ["--no-standardize", "--json", "--report", "a.html"]
    printed = json.loads(shell("test", "a.csv", "y ~ age", *flags, cwd=tmp_path).stdout)
    assert (printed["nobs"], printed["seed"]) == (240, 1)
    flags = ["--family", "quantile", "--quantile", "0.3", "--standardize"]
    assert "0.3 quantile" in shell("test", "a.csv", "y ~ age", *flags, cwd=tmp_path).stdout
    assert misspec.__version__ in shell("--version").stdout
    shell("init", "other.yaml", cwd=tmp_path)
    assert (tmp_path / "other.yaml").exists()


def test_the_targets_and_configuration_keys(tmp_path):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(CONFIG))
    for name in ("a.csv", "own.py", "wine-quality.csv", "students-dropout.csv"):
        (tmp_path / name).touch()
    targets = ["all", "empirical", "simulation", "paper", "families"]
    done = shell("run", *targets, "--dry-run", "--cores", "1", cwd=tmp_path)
    assert all(f"rule {target}:" in done.stdout + done.stderr for target in targets)
