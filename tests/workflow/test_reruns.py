"""A study after its first run: copied, changed, edited, audited and handed on."""

import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import misspec, renew_manifest, write_config, write_files

from misspec import spec_test
from misspec.study.audit import audit
from misspec.study.comparison import Comparison
from misspec.tables.store import read_json, read_parquet, write_json, write_parquet

# Evaluating either of these would end the job.
NAME, LEVEL = "1) a`+str(1/0)+`$", "=b`+str(1/0)+`<b>&"
MODEL = """
from pathlib import Path
from misspec import NonlinearModel

SCALE = float(Path(__file__).with_name("scale.txt").read_text())

def mean(theta, rows):
    from shapes import bend
    return theta[0] + theta[1] * rows["x"] + SCALE * bend(rows["x"])

line = NonlinearModel(mean, outcome="y", covariates=["x"], start=[0, 1])
"""
FORMULA = "y ~ . - patient - lon - lat"
CONFIG = {
    "n_boot": 99,
    "datasets": [
        {"name": "d", "file": "~/data.csv", "formula": FORMULA, "repair": True}
        | {"power": {"replications": 20, "methods": ["gp"]}},
        {"name": "own", "file": "../own.csv", "model": "code/model.py:line"},
        {"name": "parts", "file": "table", "formula": "y ~ x", "read": {"partitioned": True}}
        | {"independent": True},
    ],
    "tests": {"methods": ["adaptive"], "repeated_splits": 1},
    "preview": {"enabled": False},
}
STORED = "results/datasets/data"


def patients(n=400):
    rng = np.random.default_rng(1)
    x, z, noise = rng.normal(size=(3, n))
    lon, lat = rng.uniform(size=(2, n))
    g = rng.choice(["a", LEVEL, "(18, 30]"], n)
    y = x + z + x**2 + 2 * z * (g == LEVEL) + np.sin(9 * lon) + 0.5 * noise
    # The reader merges the two spellings, and would quote them.
    names = [f"Canary {i % 3}" if i % 2 else f"CANARY {i % 3}" for i in range(n)]
    columns = {"patient": names, "y": y, "x": x, NAME: z, "g": g, "lon": lon, "lat": lat}
    return pd.DataFrame(columns)


def command(folder, *arguments, check=True):
    env = os.environ | {"HOME": str(folder.parent / "private-home")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    return misspec(*arguments, cwd=folder, env=env, check=check)


def planned(folder):
    """Each data set's rules that a run would start."""
    said = command(folder, "run", "--dry-run").stdout
    jobs = re.findall(r"(?:rule|checkpoint) (\w+):\n(?: .*\n)*? +wildcards: .*dataset=(\w+)", said)
    return {name: {rule for rule, own in jobs if own == name} for _, name in jobs}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    root = tmp_path_factory.mktemp("first")
    for name in ("private-home", "study/code"):
        (root / name).mkdir(parents=True)
    folder = root / "study"
    for path in (root / "private-home/data.csv", root / "own.csv"):
        path.write_text(patients().to_csv(index=False) + "Canary 401\n")
    write_files(folder / "table", patients(6000), 2)
    (folder / "code/model.py").write_text(MODEL)
    (folder / "code/shapes.py").write_text("def bend(x):\n    return x ** 3\n")
    (folder / "code/scale.txt").write_text("1")
    write_config(folder, **CONFIG)
    command(folder, "run")
    return folder


@pytest.fixture
def copy(first, tmp_path, monkeypatch):
    """As git hands it on: with new dates, and without the hidden folder."""
    ignored = shutil.ignore_patterns(".snakemake")
    shutil.copytree(first.parent, tmp_path / "new", copy_function=shutil.copy, ignore=ignored)
    monkeypatch.setenv("HOME", str(tmp_path / "new/private-home"))
    return tmp_path / "new/study"


def swap(path, old, new):
    """An edit that keeps the file's size and date."""
    before, content = path.stat(), path.read_bytes()
    assert old in content and len(old) == len(new)
    path.write_bytes(content.replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def problems(folder):
    return "\n".join(audit(folder / "results").problems)


def test_dates_and_comments_rerun_nothing(copy):
    rng = np.random.default_rng(0)
    (copy / "config.yaml").write_text(f"# A remark\n{yaml.safe_dump(CONFIG | {'seed': 0})}")
    assert not problems(copy)
    write_config(copy, **CONFIG)
    for path in copy.parent.rglob("*"):
        os.utime(path, (0, rng.uniform(1e9, 1.7e9)))
    assert "Nothing to be done" in command(copy, "run").stderr


def test_each_change_of_a_source_reruns_its_own_steps_and_fails_the_audit(copy):
    swap(copy.parent / "private-home/data.csv", b"Canary 1", b"Canary 2")
    swap(copy / "code/scale.txt", b"1", b"2")
    swap(copy / "table/part-1.parquet", b"Canary", b"Canard")
    rules = planned(copy)
    assert {"fetch_dataset"} <= rules["d"] & rules["own"] and "survey_files" in rules["parts"]
    for name in ("~/data.csv", "code/scale.txt", "table/part-1.parquet"):
        assert f"{name}: this input changed" in problems(copy)


def test_a_new_formula_and_an_edited_module_are_tested_and_an_edit_is_not_signed(copy):
    config = json.loads(json.dumps(CONFIG))
    config["datasets"][0] |= {"formula": "y ~ x + I(x**2)", "repair": False, "power": False}
    write_config(copy, **config)
    assert "config.yaml: not the configuration that made datasets/" in problems(copy)
    swap(copy / "code/shapes.py", b"** 3", b"** 2")
    edited = copy / STORED / "parts/adaptive/bootstrap.json"
    write_json(edited, (right := read_json(edited)) | {"findings": []})
    assert planned(copy)["parts"] == {"describe_result"}
    command(copy, "run")
    found = pd.read_csv(copy / "results/datasets/summary.csv").set_index("dataset").statistic
    direct = spec_test("y ~ x + I(x**2)", patients(), n_boot=99)
    assert found["d"] == pytest.approx(direct.statistic, abs=1e-3)
    slope = np.polyfit(patients().x, patients().y - patients().x ** 2, 1)[0]
    assert [*read_json(copy / STORED / "own/theta-all.json")["theta"].values()][1] == (
        pytest.approx(slope, rel=1e-4)
    )
    assert read_json(edited) == right and not problems(copy)


def test_a_manifest_by_itself_signs_no_edit(copy):
    swap(copy / "results/datasets/report.html", b"<h1>", b"<h2>")
    only = ["--allowed-rules", "record_provenance", "--forcerun", "record_provenance"]
    done = command(copy, "run", "results/datasets/provenance.json", *only, check=False)
    assert done.returncode and "report.html changed" in done.stderr


def test_a_missing_source_is_never_up_to_date(copy):
    (copy.parent / "own.csv").unlink()
    assert not problems(copy)
    for arguments in (["run"], ["audit", "--rerun"]):
        done = command(copy, *arguments, check=False)
        assert done.returncode and "own.csv" in done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: swap(f / "results/index.html", b"<h1>", b"<h2>"), "index.html: changed"),
        (lambda f: (f / "results/provenance.json").unlink(), "index.html: not covered"),
        (lambda f: shutil.copy(f / "table/part-0.parquet", f / "table/z.pq"), "z.pq was added"),
        (lambda f: (f / "table/part-0.parquet").unlink(), "part-0.parquet: this input was removed"),
        (lambda f: write_config(f, **CONFIG, seed=1), "it differs in seed"),
        (lambda f: (f / "config.yaml").write_text("[:"), "config.yaml: not the configuration"),
        (lambda f: swap(f / "code/shapes.py", b"3", b"2"), "code/shapes.py: this input changed"),
    ],
)
def test_the_audit_names_what_does_not_belong(change, message, copy):
    change(copy)
    assert message in problems(copy)


def test_the_audit_names_steps_of_another_configuration(copy):
    for name in ("config.json", "provenance.json"):
        stored = read_json(path := copy / "results/datasets" / name)
        stored["config"]["datasets"][0]["formula"] = "y ~ x"
        write_json(path, stored)
    renew_manifest(copy / "results/datasets")
    assert "d/theta-all.json: not made with this study's formula" in problems(copy)


def test_only_a_rerun_sees_a_forged_finding_and_it_changes_nothing(copy):
    def files():
        return {path: path.read_bytes() for path in copy.parent.rglob("*") if path.is_file()}

    stored = read_json(path := copy / STORED / "own/adaptive/bootstrap.json")
    stored["findings"][0]["label"] = "nothing much"
    write_json(path, stored)
    renew_manifest(copy / "results/datasets")
    assert not problems(copy)
    before, done = files(), command(copy, "audit", "results", "--rerun", check=False)
    assert done.returncode == 1 and "runs the study's code" in done.stderr
    assert re.findall(r"(\S+): the sources give another result(.*)", done.stderr) == [
        (f"{STORED}/own/adaptive/bootstrap.json", ", at findings.0.label")
    ]
    assert files() == before


@pytest.mark.parametrize(("factor", "count"), [(1 + 1e-7, 0), (1.05, 3)])
def test_a_rerun_allows_for_rounding_and_no_more(factor, count, first, copy):
    fit = read_json(path := copy / STORED / "d/theta-all.json")
    write_json(path, fit | {"theta": {k: v * factor for k, v in fit["theta"].items()}})
    test = read_json(path := copy / STORED / "d/adaptive/bootstrap.json")
    write_json(path, test | {"gap": test["gap"] | {"high": test["gap"]["high"] * factor}})
    rows, record = read_parquet(path := copy / STORED / "d/repair/effects.parquet")
    write_parquet(path, rows.assign(**{"after:x": rows["after:x"] * factor}), record)
    renew_manifest(copy / "results/datasets")
    comparison = Comparison(copy / "results/datasets", first / "results/datasets")
    assert len(list(comparison.problems())) == count


def test_no_unused_column_and_no_folder_is_stored(first):
    secrets = ["canary", "private-home", str(first.parent).lower(), "site-packages"]
    secrets += [str(value)[:12] for value in patients().lon[:20]]
    for path in (path for path in (first / "results").rglob("*") if path.is_file()):
        text = path.read_bytes().decode(errors="replace")
        text += pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else ""
        assert not [word for word in secrets if word in text.lower()], path
    assert list(pd.read_parquet(first / STORED / "own/data.parquet")) == ["y", "x"]


def test_coordinates_that_are_not_stored_are_still_checked(first):
    stored, direct = read_json(first / STORED / "d/theta-all.json"), spec_test(FORMULA, patients())
    assert stored["checks"]["spatial"]["pvalue"] == pytest.approx(direct.checks["spatial"].pvalue)
    repaired = read_json(first / STORED / "d/repair/theta-all.json")
    assert "`coordinates`" in repaired["checks"]["spatial"]["advice"] and not repaired["map"]


def test_names_and_levels_stay_text_in_every_export(first):
    repaired = read_json(first / STORED / "d/repair/repair.json")["formula"]
    theta = read_json(first / STORED / "d/repair/theta-all.json")["theta"]
    assert any(LEVEL in name for name in theta)
    assert spec_test(repaired, patients(), n_boot=19).theta == pytest.approx(theta)
    folder = first / "results/datasets"
    assert any(NAME in text for text in pd.read_csv(folder / "findings.csv").variables)
    assert "<b>" not in (folder / "report.html").read_text()
    latex = re.sub(r"\$\\\w+\$", "", (folder / "summary.tex").read_text())
    assert r"\$" in latex and "$" not in latex.replace(r"\$", "")


@pytest.mark.parametrize(
    "arguments",
    [
        ["test", "table", "y ~ x", "--report", "table/part-1.parquet"],
        ["repair", "table/*.parquet", "y ~ x", "--report", "link.html"],
        ["run", "--report", "link.html"],
        ["run", "--config", "datasets=[{name: e, file: ., formula: y ~ x}]"],
        ["run", "--config", f"datasets=[{{name: d, file: {STORED}/d/data.parquet, formula: y~x}}]"],
    ],
)
def test_no_output_replaces_an_input(arguments, copy):
    (copy / "link.html").symlink_to("table/part-0.parquet")
    done = command(copy, *arguments, check=False)
    assert done.returncode and re.search("overwrite|writes to|of its own", done.stderr)
    assert not problems(copy)
