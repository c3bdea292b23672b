"""A table in batches through the shell and the workflow, with the audit."""

import json

import pytest
from helpers import misspec, renew_manifest, survey, write_config, write_files

from misspec.study.audit import audit
from misspec.tables.store import read_arrays, read_json, read_parquet_record, write_arrays

FORMULA = "voted ~ age + region"
TABLE = {"file": "table", "formula": FORMULA, "family": "logit", "cluster": "school"}


def test_jobs_change_no_result_and_a_run_resumes(tmp_path):
    write_files(tmp_path / "table", survey(6000), 2)
    batched = TABLE | {"read": {"partitioned": True}}
    datasets = [
        batched | {"name": "one", "methods": ["adaptive"]},
        batched | {"name": "two", "files_per_job": 1},
        TABLE | {"name": "loaded", "methods": ["kcm"], "file": "table/*0.parquet"},
    ]
    write_config(tmp_path, n_boot=99, datasets=datasets, preview={"enabled": False})
    place = tmp_path / "results/datasets"
    # A run that stopped here has left one job's sums, which must be kept.
    first = place / "data/two/adaptive/scores/0-0.parquet"
    misspec("run", str(first.relative_to(tmp_path)), cwd=tmp_path)
    written = first.stat().st_mtime_ns
    misspec("run", cwd=tmp_path)
    assert first.stat().st_mtime_ns == written
    # Snakemake also tries the rules for loaded tables, and logs what they raise.
    assert "Exception" not in (tmp_path / "logs/snakemake.log").read_text()

    flags = ["--family=logit", "--cluster=school", "--n-boot=99", "--partitioned", "--json"]
    shell = json.loads(misspec("test", "table", FORMULA, *flags, cwd=tmp_path).stdout)
    one, two = (read_json(place / f"data/{n}/adaptive/bootstrap.json") for n in ("one", "two"))
    for key in ("statistic", "pvalue", "gap", "findings"):
        assert one[key] == two[key]
    assert (shell["pvalue"], shell["gap"]["high"]) == pytest.approx(
        (one["pvalue"], one["gap"]["high"])
    )
    assert "table/part-1.parquet" in read_json(place / "provenance.json")["sources"]
    outcome = audit(tmp_path / "results")
    assert (outcome.problems, outcome.recomputed, len(outcome.gaps)) == ([], 2, 2)

    sums = read_arrays(first)
    write_arrays(first, sums | {"products": 1.1 * sums["products"]}, read_parquet_record(first))
    renew_manifest(place)
    assert any("two/adaptive/statistic.json" in p for p in audit(tmp_path / "results").problems)


def test_a_damaged_file_stops_the_run_before_any_job(tmp_path):
    (write_files(tmp_path / "table", survey(600)) / "part-2.parquet").write_bytes(b"")
    write_config(tmp_path, datasets=[TABLE | {"name": "t", "read": {"partitioned": True}}])
    run = misspec("run", cwd=tmp_path, check=False)
    assert "table/part-2.parquet" in run.stderr
    assert not (tmp_path / "results/datasets").exists()
