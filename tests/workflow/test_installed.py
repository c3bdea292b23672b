"""An installed wheel, outside the checkout: a simulation, and a study written as functions."""

import subprocess
import sys
import sysconfig
import venv
import zipfile

import pandas as pd
import pytest
from helpers import ROOT, misspec, survey, write_config

OWN_CODE = """
import numpy as np, pandas as pd
from sklearn.neighbors import KNeighborsRegressor
from misspec import NonlinearModel

neighbours = KNeighborsRegressor()
growth = NonlinearModel(
    lambda theta, d: theta[0] * np.exp(theta[1] * d["age"]),
    outcome="cost", covariates=["age"], start={"level": 1, "rate": 0.01},
)

def kinked(rng, n, q):
    x = rng.normal(size=n)
    y = 2 * np.abs(x) + rng.normal(size=n)
    return {"model": "y ~ x", "data": pd.DataFrame({"x": x, "y": y})}
"""
SIMULATION = {
    "replications": 4,
    "chunk_size": 4,
    "n_boot": 39,
    "timing_replications": 2,
    "designs": {"kinked": "own.py:kinked"},
    "grids": [
        {
            "name": "mine",
            "designs": ["kinked", "dgp1"],
            "q": [10],
            "n": [200],
            "methods": ["ocsvm", "gp"],
        },
        {
            "name": "sweep",
            "designs": ["dgp1"],
            "q": [10],
            "n": [200],
            "methods": ["ocsvm"],
            "nus": [0.2, 0.8],
        },
    ],
}


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An environment with the wheel, which borrows its dependencies from this one."""
    home = tmp_path_factory.mktemp("installed")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", home, ROOT],
        check=True,
        capture_output=True,
    )
    venv.create(home / "env", symlinks=True)
    packages = next((home / "env").glob("lib/*/site-packages"))
    with zipfile.ZipFile(next(home.glob("*.whl"))) as wheel:
        wheel.extractall(packages)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "env" / "bin" / "python"
    where = subprocess.check_output(
        [python, "-c", "import misspec; print(misspec.__file__)"], text=True
    )
    assert where.startswith(str(home))
    return python


def test_a_users_simulation_and_raising_r(python, tmp_path):
    (tmp_path / "own.py").write_text(OWN_CODE)
    write_config(tmp_path, simulation=SIMULATION)
    misspec("run", "--cores", "2", "simulation", cwd=tmp_path, python=python)
    chunk = tmp_path / "results/simulation/pvalues/kinked-q10-n200/1-4.parquet"
    written = chunk.stat().st_mtime_ns

    assert (tmp_path / "results/simulation/timing.csv").exists()
    assert "Rerun passed" in misspec("audit", "--rerun", cwd=tmp_path, python=python).stdout

    changes = {"replications": 6, "timing_replications": 0, "levels": [0.05, 0.025]}
    write_config(tmp_path, simulation={**SIMULATION, **changes})
    misspec("run", "--cores", "2", "simulation", cwd=tmp_path, python=python)
    assert chunk.stat().st_mtime_ns == written
    rates = pd.read_csv(tmp_path / "results/simulation/rates.csv")
    assert (rates["replications"] == 6).all()
    assert not list(tmp_path.glob("results/simulation/timing.*"))
    assert "2.5%" in (tmp_path / "results/simulation/report.html").read_text()
    assert (
        rates.query("design == 'kinked' and method == 'gp' and level == 0.05")[
            "rejection_rate"
        ].item()
        == 1
    )
    assert rates.query("design == 'dgp1' and level == 0.05")["published"].notna().all()
    assert "Sensitivity to ν" in (tmp_path / "results/simulation/report.html").read_text()
    assert (
        "4 of 4 replications"
        in next(tmp_path.glob("results/logs/simulate/*/kinked*/1-4.log")).read_text()
    )
    assert "Audit passed" in misspec("audit", "results", cwd=tmp_path, python=python).stdout


def test_a_users_model_and_learner_in_the_configuration(python, tmp_path):
    (tmp_path / "own.py").write_text(OWN_CODE)
    survey().to_excel(tmp_path / "data.xlsx", index=False)
    write_config(
        tmp_path,
        datasets=[{"name": "growth", "file": "data.xlsx", "model": "own.py:growth"}],
        tests={"methods": ["adaptive"], "learner": "own.py:neighbours", "repeated_splits": 1},
        preview={"enabled": False},
    )
    misspec("run", "--cores", "2", cwd=tmp_path, python=python)
    assert "nonlinear least squares" in (tmp_path / "results/datasets/report.html").read_text()
    assert (tmp_path / "results/index.html").exists()


@pytest.mark.parametrize("target", ["all", "paper", "families"])
def test_every_target_plans_without_a_configuration(target, python, tmp_path):
    done = misspec(
        "run", "--dry-run", "--quiet", "rules", "--cores", "1", target, cwd=tmp_path, python=python
    )
    assert "render_simulation_report" in done.stdout + done.stderr
