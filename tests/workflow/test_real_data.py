"""The workflow on a user's file: its numbers, its reruns and its audit."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, misspec, renew_manifest, survey, write_config

from misspec import spec_test
from misspec.methods import wild
from misspec.methods.adaptive import catalogue, draws, scoring
from misspec.study.audit import audit
from misspec.tables.store import read_json, read_parquet, write_parquet

HOSTILE = "=cmd()<b>{x}"
OPTIONS = {"family": "probit", "weights": "w", "cluster": "school"}
TUNING = {"theta_from": "train", "train_share": 0.5}
CONFIG = {
    "n_boot": 99,
    "datasets": [{"name": "mine", "file": "my data.csv", "formula": "voted ~ .", **OPTIONS}],
    "tests": {"methods": ["adaptive", "nusvm", "gp"], "repeated_splits": 2, **TUNING},
    "preview": {"enabled": False},
}


def table():
    data = survey(400)
    data["voted"] = (data.y + (data.age - 45) ** 2 / 100 > 2).astype(int)
    data.loc[7, "age"] = None
    return data[["voted", "age", "income", "region", "w", "school"]].rename(
        columns={"age": HOSTILE}
    )


def prepare(folder):
    table().to_csv(folder / "my data.csv", index=False)
    write_config(folder, **CONFIG)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a study")
    prepare(folder)
    done = misspec("run", cwd=folder)
    (folder / "printed.txt").write_text(done.stderr + done.stdout)
    return folder


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study / "results", tmp_path / "moved")


def planned(folder, *arguments):
    done = misspec("run", "--dry-run", "--cores", "1", *arguments, cwd=folder)
    return set(re.findall(r"^(?:local)?rule (\w+):", done.stdout + done.stderr, re.MULTILINE))


REPORTING = {"render_data_report", "record_provenance", "render_index", "all"}


def test_the_workflow_and_spec_test_agree(study):
    summary = pd.read_csv(study / "results/datasets/summary.csv")
    assert len(summary) == 5
    for row in summary.itertuples():
        result = spec_test(
            "voted ~ .",
            table(),
            method=row.method,
            inference=row.inference,
            variance=row.variance,
            n_boot=99,
            **OPTIONS,
            **TUNING,
        )
        assert (row.pvalue, row.nobs) == (pytest.approx(result.pvalue, rel=1e-6), 399)
        assert row.statistic == pytest.approx(result.statistic, rel=1e-5)


def test_the_statistic_can_be_rebuilt_without_misspec(study):
    folder = study / "results/datasets/data/mine"
    terms = pd.read_parquet(folder / "nusvm/contributions.parquet")
    split = pd.read_parquet(folder / "split.parquet")
    support = pd.read_parquet(folder / "nusvm/direction.parquet")
    assert set(terms["row"]) == set(split.query("part == 'test'")["row"])
    assert set(support["row"]) <= set(split.query("part == 'train'")["row"])
    sums = terms.groupby(table().school[terms["row"]].to_numpy())["contribution"].sum()
    stored = json.loads((folder / "nusvm/statistic.json").read_text())
    assert stored["analytic"]["projected"]["statistic"] == pytest.approx(
        len(sums) * sums.mean() ** 2 / sums.var()
    )
    assert stored["format_version"] == 4
    assert stored["revision"] >= 1
    assert HOSTILE in json.loads((folder / "theta-train.json").read_text())["theta"]


def test_reports_keep_names_as_text_and_their_links_work(study):
    for name in ("results/index.html", "results/datasets/report.html"):
        page = (study / name).read_text()
        assert "<b>" not in page
        for link in re.findall(r'href="([^"#]+)', page):
            assert (study / name).parent.joinpath(link).exists(), link
    assert "=cmd()&lt;b&gt;" in page
    assert pd.read_csv(study / "results/datasets/findings.csv")["variables"][0] == f"'{HOSTILE}"
    assert [path.name for path in (study / "results/datasets/data").iterdir()] == ["mine"]


def test_a_second_run_does_nothing_and_changing_b_reruns_the_bootstrap(study):
    assert planned(study) == set()
    assert planned(study, "--config", "n_boot=199") == {"bootstrap", "save_config", *REPORTING}


def test_changing_the_seed_reruns_the_splits_and_not_the_fetch(study, tmp_path):
    (tmp_path / "other.yaml").write_text(
        yaml.safe_dump({"seed": 2, "tests": {"repeated_splits": 1}})
    )
    rules = planned(study, "--configfile", tmp_path / "other.yaml")
    assert {"split_sample", "repeat_splits"} <= rules
    assert "fetch_dataset" not in rules


@pytest.mark.parametrize(
    ("edited", "reruns", "stays"),
    [
        ("methods/quadratic.py", "compute_statistic", "learn_direction"),
        ("reports/templates/base.html", "render_data_report", "bootstrap"),
    ],
)
def test_changing_the_library_reruns_what_used_it(edited, reruns, stays, study, tmp_path):
    shutil.copytree(ROOT / "src", tmp_path / "src")
    with (tmp_path / "src" / "misspec" / edited).open("a") as handle:
        handle.write("\n\n")
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "--dry-run",
        "--cores",
        "1",
    ]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "src")}
    plan = subprocess.check_output(
        command, cwd=study, env=environment, text=True, stderr=subprocess.STDOUT
    )
    assert f"rule {reruns}:" in plan
    assert f"rule {stays}:" not in plan


def test_a_killed_run_resumes_on_one_core_to_the_same_files(study, tmp_path):
    prepare(tmp_path)
    command = [sys.executable, "-m", "misspec", "run", "--cores", "1"]
    run = subprocess.Popen(command, cwd=tmp_path, start_new_session=True, stderr=subprocess.DEVNULL)
    while not list(tmp_path.glob("results/logs/learn_direction/*/*/*.log")):
        assert run.poll() is None
        time.sleep(0.05)
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    misspec("run", "--unlock", cwd=tmp_path)
    misspec("run", "--cores", "1", cwd=tmp_path)
    resumed, whole = (read_json(f / "results/datasets/provenance.json") for f in (tmp_path, study))
    assert resumed["files"] == whole["files"]


def test_snakemakes_own_report(study, tmp_path):
    misspec("run", "--report", tmp_path / "report.html", cwd=study)
    assert "summary.csv" in (tmp_path / "report.html").read_text()


def test_the_audit_passes_on_a_moved_folder(copy):
    assert "3 results recomputed" in misspec("audit", copy).stdout


@pytest.mark.parametrize(
    "name",
    ["data/mine/gp/draws.parquet", "data/mine/theta-all.json", "summary.csv", "provenance.json"],
)
def test_the_audit_names_a_changed_file(name, copy):
    path = copy / "datasets" / name
    path.write_bytes(path.read_bytes().replace(b"99", b"98", 1) + b"\n")
    done = misspec("audit", copy, check=False)
    assert done.returncode == 1
    assert name in done.stderr


@pytest.mark.parametrize("method", ["adaptive", "nusvm", "gp"])
def test_the_audit_recomputes_even_when_the_checksums_agree(method, copy):
    folder = copy / "datasets"
    drawn, record = read_parquet(path := folder / f"data/mine/{method}/draws.parquet")
    write_parquet(path, drawn * 1.05, record)
    renew_manifest(folder)
    assert any(f"{method}/draws.parquet: does not follow" in line for line in audit(copy).problems)


def test_the_audit_names_a_changed_input(copy):
    (copy.parent / "my data.csv").write_text("other")
    assert audit(copy).problems == ["my data.csv: this input changed after the run"]


def test_a_bad_key_stops_the_run_before_any_job(tmp_path):
    done = misspec("run", "--cores", "1", "--config", "n_bot=5", cwd=tmp_path, check=False)
    assert done.returncode != 0
    assert "Did you mean 'n_boot'" in done.stdout + done.stderr
    assert not (tmp_path / "results").exists()


def test_a_run_prints_progress_verdicts_and_the_report(study):
    printed = (study / "printed.txt").read_text().splitlines()
    assert printed.pop(-2).startswith("  The predicted probability is off by ")
    assert len(printed) <= 8
    assert "jobs done" in printed[0]
    assert printed[-2:] == [
        "mine  misspecified (Adaptive test, p = 0.010)",
        "Report: results/index.html",
    ]
    assert "mine  misspecified" in misspec("run", cwd=study).stdout
    assert "Building DAG" in (study / "logs/snakemake.log").read_text()
    assert "Building DAG" in misspec("run", "--full-output", cwd=study).stderr


@pytest.mark.parametrize(
    ("dataset", "tests", "message"),
    [
        ({"formula": "voted ~ incom"}, {}, "Did you mean 'income'"),
        ({"cluster": "schol"}, {}, "Did you mean 'school'"),
        ({"file": "gone.csv"}, {}, "gone.csv"),
        ({}, {"learner": "own.py:forest"}, "own.py, line 2: NameError"),
        ({}, {"train_share": 0.99}, "Change train_share"),
    ],
)
def test_a_mistake_costs_a_few_lines_and_changes_nothing(dataset, tests, message, study, tmp_path):
    folder = shutil.copytree(study, tmp_path / "again")
    (folder / "own.py").write_text("import numpy\nforest = Forest()\n")
    changed = {
        "datasets": [{**CONFIG["datasets"][0], **dataset}],
        "tests": {**CONFIG["tests"], **tests},
    }
    write_config(folder, **{**CONFIG, **changed})

    def files():
        return {path: path.stat().st_mtime_ns for path in (folder / "results").rglob("*")}

    before, done = files(), misspec("run", cwd=folder, check=False)
    assert (done.returncode, files()) == (1, before)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) <= 8


def test_a_failing_job_shows_its_cause_and_logs_its_traceback(tmp_path):
    """The model passes the check before the run, and fails in its job."""
    (tmp_path / "own.py").write_text(
        "import os, misspec\nassert not os.path.isdir('results/logs'), 'too late'\n"
        "m = misspec.NonlinearModel(lambda t, d: t[0] * d.income, outcome='foodexp',"
        " covariates=['income'], start=[1])"
    )
    dataset = {"name": "e", "statsmodels": "engel", "model": "own.py:m"}
    write_config(tmp_path, **{**CONFIG, "datasets": [dataset]})
    done = misspec("run", "results/datasets/data/e/data.parquet", cwd=tmp_path, check=False)
    assert "own.py, line 2: AssertionError: too late" in done.stderr
    log = (tmp_path / "results/logs/fetch_dataset/datasets/e.log").read_text()
    assert "Traceback" in log and 'File "/' not in log


def test_the_audit_outlives_a_change_of_the_method(copy, monkeypatch):
    monkeypatch.setitem(catalogue.WEIGHTS, "curvature", 0.5)
    monkeypatch.setattr(catalogue, "FREQUENCIES", np.array([2.0]))
    monkeypatch.setattr(scoring, "OWN_VARIANCE_SHARE", 1.0)
    monkeypatch.setattr(draws, "stream", lambda *purpose: np.random.default_rng(1))
    outcome = audit(copy)
    assert (outcome.problems, outcome.gaps, outcome.recomputed) == ([], [], 3)

    monkeypatch.setattr(wild, "stream", lambda *purpose: np.random.default_rng(1))
    outcome = audit(copy)
    assert not outcome.problems
    assert [" the draws after the first 19" in gap for gap in outcome.gaps] == [True, True]
