"""`format-1.tar.xz` is a small study of made-up data, as the release f34cc2f wrote it."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import misspec, renew_manifest

from misspec import spec_test
from misspec.study.audit import audit
from misspec.study.config import load_config
from misspec.study.sources import entry_of, load_table
from misspec.tables.store import read_json, read_parquet, write_json, write_parquet


@pytest.fixture
def study(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_it_passes_the_audit_which_says_what_it_could_not_recompute(study):
    printed = misspec("audit", "results", cwd=study).stdout.splitlines()
    assert printed[-1] == (
        "Audit passed: 98 checksums, 10 results recomputed, 3 checked only in part."
    )
    assert all("adaptive: could not recompute the statistic" in line for line in printed[:-1])


def test_an_edit_is_caught(study):
    with (study / "results/datasets/data/votes/adaptive/contributions.parquet").open("ab") as file:
        file.write(b" ")
    assert "contributions.parquet: changed" in audit(study / "results").problems[0]


@pytest.mark.parametrize(
    "name",
    [
        "votes/adaptive/bootstrap.json",
        "votes/adaptive/statistic.json",
        "votes/adaptive/draws.parquet",
        "votes/adaptive/direction.parquet",
        "demand/moments-all.parquet",
        "wages/kcm/draws.parquet",
        "visits/ocsvm/contributions.parquet",
    ],
)
def test_an_edit_is_caught_under_a_new_manifest(name, study):
    path = study / "results/datasets/data" / name
    if path.suffix == ".json":
        record = read_json(path)
        key = "pvalue" if "pvalue" in record else "statistic"
        write_json(path, {**record, key: record[key] + 0.5})
    else:
        table, record = read_parquet(path)
        table.iloc[:, -1] += 5
        write_parquet(path, table, record)
    renew_manifest(study / "results/datasets")
    assert any(name.rpartition("/")[0] in line for line in audit(study / "results").problems)


def test_its_configuration_gives_the_papers_tests_the_same_numbers(study, monkeypatch):
    monkeypatch.chdir(study)
    config = load_config(yaml.safe_load(Path("config.yaml").read_text()))
    summary = pd.read_csv("results/datasets/summary.csv")
    for row in summary[summary["method"].isin(["ocsvm", "gp", "kcm", "icm"])].itertuples():
        entry = entry_of(config.datasets_of("datasets")[row.dataset])
        result = spec_test(
            entry["formula"],
            load_table(entry, None, {}, [entry]).frame,
            **{key: entry[key] for key in ("family", "weights", "cluster", "exposure", "extra")},
            **{key: getattr(row, key) for key in ("method", "inference", "variance")},
            theta_from="train",
            train_share=0.4,
            n_boot=39,
            rng=3,
        )
        assert result.statistic == pytest.approx(row.statistic, rel=1e-5)
        assert result.pvalue == pytest.approx(row.pvalue, rel=1e-5)
