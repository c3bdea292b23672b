"""`format-2.tar.xz` is a small study of made-up data, as the release c06b3fb wrote it."""

import tarfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import misspec, renew_manifest

from misspec.study.audit import audit
from misspec.study.config import load_config
from misspec.study.files import load_fit
from misspec.study.sources import model_of
from misspec.tables.store import read_parquet, write_parquet


@pytest.fixture
def study(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_the_audit_recomputes_all_of_it(study):
    printed = misspec("audit", "results", cwd=study).stdout
    assert printed == "Audit passed: 119 checksums, 15 results recomputed.\n"


@pytest.mark.parametrize(
    "name",
    [
        "lives/adaptive/contributions.parquet",
        "series/adaptive/draws.parquet",
        "visits/repair/held-out.parquet",
        "wages/repair/effects.parquet",
        "wages/nusvm/draws.parquet",
    ],
)
def test_an_edit_is_caught_under_a_new_manifest(name, study):
    path = study / "results/datasets/data" / name
    table, record = read_parquet(path)
    table.iloc[:, -1] += 5
    write_parquet(path, table, record)
    renew_manifest(study / "results/datasets")
    assert any(name.rpartition("/")[0] in line for line in audit(study / "results").problems)


def test_its_configuration_runs_again_and_its_results_are_set_aside(study):
    """The adaptive test has a later revision, so only its verdicts must agree."""

    def files(folder):
        return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}

    stored, said = files(study / "results"), misspec("run", cwd=study).stderr
    (kept,) = study.glob("earlier-results/*/results")
    assert f"moved to {kept.relative_to(study)}" in said and files(kept) == stored
    assert not audit(kept).problems and not audit(study / "results").problems
    before, after = (pd.read_csv(f / "datasets/summary.csv") for f in (kept, study / "results"))
    labels, is_adaptive = ["dataset", "method", "inference", "nobs"], before.method == "adaptive"
    pd.testing.assert_frame_equal(after[labels], before[labels])
    assert after.pvalue[~is_adaptive].tolist() == pytest.approx(
        before.pvalue[~is_adaptive].tolist()
    )
    assert ((after.pvalue <= 0.05) == (before.pvalue <= 0.05)).all()
    assert not audit(study / "results").problems


def test_its_fits_open_with_the_traits_that_this_release_gives_them(study, monkeypatch):
    monkeypatch.chdir(study)
    config = load_config(yaml.safe_load(Path("config.yaml").read_text()))
    for name, dataset in config.datasets_of("datasets").items():
        folder = Path("results/datasets/data", name)
        stored = load_fit(folder / "theta-all.json", folder / "moments-all.parquet")
        model = model_of(dataset.model_dump(), read_parquet(folder / "data.parquet")[0])
        # Its gaps were stored without the allowance for a first-order measure.
        assert stored.traits == replace(model.traits, first_order_range=None)
