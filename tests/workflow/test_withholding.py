"""A study in which some verdicts are withheld, and some rest on columns that it does not store."""

import json

import numpy as np
import pandas as pd
import pytest
from designs.defaults import DESIGNS
from helpers import misspec, write_config

from misspec import spec_test
from misspec.study.audit import audit
from misspec.study.recompute import recompute_test
from misspec.tables.store import read_json, write_json

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["near_outcome", "waves", "map", "coded_covariate", "tally", "counts", "case_control"]


def drawn(name):
    return DESIGNS[name](np.random.default_rng(0))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, datasets = tmp_path_factory.mktemp("withholding"), []
    for name in NAMES:
        given = drawn(name)
        given.pop("data").to_parquet(folder / f"{name}.parquet", index=False)
        entry = {"name": name, "file": f"{name}.parquet", "formula": given.pop("model"), **given}
        datasets.append(entry | {"methods": ["adaptive"]})
    datasets[0] |= {"repair": True}
    datasets.append(datasets[1] | {"name": "default", "methods": None})
    datasets.append(datasets[1] | {"name": "parts", "read": {"partitioned": True}})
    options = {"tests": {"repeated_splits": 1}, "preview": {"enabled": False}}
    write_config(folder, n_boot=99, datasets=datasets, **options)
    (folder / "said").write_text(misspec("run", cwd=folder).stdout)
    return folder


def summary_of(study):
    return pd.read_csv(study / "results/datasets/summary.csv").set_index("dataset")


@pytest.mark.parametrize("name", NAMES)
def test_the_workflow_and_the_function_agree(name, study):
    stored = read_json(study / f"results/datasets/data/{name}/adaptive/bootstrap.json")
    direct = spec_test(**drawn(name), n_boot=99)
    assert (stored["pvalue"], stored["withheld"]) == (direct.pvalue, direct.withheld)
    assert stored["statistic"] == pytest.approx(direct.statistic, abs=2e-3)


def test_every_output_shows_a_withheld_verdict(study):
    row = summary_of(study).loc["near_outcome"]
    assert np.isnan(row.pvalue) and "independent=True" in row.withheld
    for name in (
        "said",
        "results/index.html",
        "results/datasets/report.html",
        "results/datasets/summary.tex",
    ):
        assert "independent=True" in (study / name).read_text()
    audited = misspec("audit", cwd=study).stdout
    assert "near_outcome/adaptive: the verdict is withheld" in audited and "passed" in audited


def test_the_papers_tests_give_no_pvalue_outside_their_range_unless_named(study):
    rows = summary_of(study).loc["default"].set_index("method")
    assert rows.pvalue.dropna().index.tolist() == ["adaptive"]
    assert spec_test(**drawn("waves"), method="kcm").pvalue < 1


def test_an_id_is_stored_only_as_anonymous_codes(study):
    assert summary_of(study).pvalue["parts"] == 0.01
    for path in (study / "results").rglob("*.parquet"):
        assert "who" not in pd.read_parquet(path) and b"P149" not in path.read_bytes()


def test_the_audit_sees_a_verdict_that_was_put_back(study):
    folder = study / "results/datasets/data/near_outcome/adaptive"
    before, right = (folder / "bootstrap.json").read_bytes(), read_json(folder / "bootstrap.json")
    agreeing = [right["retests"][0] | {"pvalue": 0.01}]
    for edit in ({}, {"retests": []}, {"retests": agreeing}):
        write_json(folder / "bootstrap.json", right | {"pvalue": 0.01, "withheld": None} | edit)
        assert recompute_test(folder, [])[0]
    (folder / "bootstrap.json").write_bytes(before)
    assert not audit(study / "results").problems


def test_the_shell_exits_with_3(study):
    command = [
        "test",
        study / "near_outcome.parquet",
        "y ~ x1 + x2 + x3",
        "--exit-status",
        "--json",
    ]
    done = misspec(*command, check=False)
    assert done.returncode == 3 and json.loads(done.stdout)["pvalue"] is None
    assert misspec(*command, "--independent", check=False).returncode == 1
