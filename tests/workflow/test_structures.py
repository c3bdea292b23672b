"""Maps, lags, treatments, ties and blocks of rows give one result by every way in."""

import json

import numpy as np
import pytest
from designs.structures import DESIGNS
from helpers import misspec, write_config

from misspec import spec_test
from misspec.study.audit import audit

NAMES = [
    "map_bend",
    "second_lag",
    "growing_effect",
    "ties_bend",
    "order_bend",
    "gravity_two_way_bend",
]
pytestmark = pytest.mark.filterwarnings("ignore::misspec.MisspecWarning")


def drawn(name):
    given = DESIGNS[name](np.random.default_rng(0))
    return given.pop("model"), given.pop("data"), given


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, datasets = tmp_path_factory.mktemp("structures"), []
    for name in NAMES:
        formula, data, options = drawn(name)
        data.to_parquet(folder / f"{name}.parquet", index=False)
        datasets.append({"name": name, "file": f"{name}.parquet", "formula": formula, **options})
    tests = {"methods": ["adaptive"], "repeated_splits": 1}
    write_config(folder, n_boot=99, datasets=datasets, tests=tests, preview={"enabled": False})
    misspec("run", cwd=folder)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_the_workflow_and_the_function_agree(folder, name):
    formula, data, options = drawn(name)
    direct = spec_test(formula, data, **options, n_boot=99)
    stored = json.loads(
        (folder / f"results/datasets/data/{name}/adaptive/bootstrap.json").read_text()
    )
    assert stored["statistic"] == pytest.approx(direct.statistic, abs=1e-3)
    assert [f["label"] for f in stored["findings"]] == [f.label for f in direct.findings]


def test_the_audit_recomputes_them_and_the_report_shows_them(folder):
    outcome = audit(folder / "results")
    assert (outcome.problems, outcome.gaps, outcome.recomputed) == ([], [], len(NAMES))
    report = (folder / "results/datasets/report.html").read_text()
    assert "Residuals on the map" in report and "blocks of neighbouring rows" in report


def test_the_shell_takes_coordinates_and_notices_them(tmp_path):
    formula, data, options = drawn("map_bend")
    data.to_csv(tmp_path / "a.csv", index=False)
    command = ["test", tmp_path / "a.csv", formula, "--json", "--n-boot", "99"]
    declared = json.loads(misspec(*command, "--coordinates", "lon", "--coordinates", "lat").stdout)
    assert declared["n_clusters"] == spec_test(formula, data, **options, n_boot=19).n_clusters
    assert "`coordinates`" in json.loads(misspec(*command).stdout)["notes"][0]
