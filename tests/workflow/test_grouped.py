"""Mixed models, matched sets and surveys keep the relations of every other model: in any row order,
from a file, through the workflow and its audit, and in a power analysis."""

import numpy as np
import pytest
from designs import mixed
from helpers import misspec, write_config

from misspec import power_analysis, repair, spec_test
from misspec.study.audit import audit
from misspec.tables.store import read_json

pytestmark = pytest.mark.filterwarnings("ignore")
KINDS = ("grouped", "slopes", "crossed", "nested", "matched", "stratified", "survey")


def given_for(kind, square=0.5):
    return getattr(mixed, kind)(np.random.default_rng(0), square=square) | {"n_boot": 99}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, datasets = tmp_path_factory.mktemp("grouped"), []
    for kind in KINDS:
        given = given_for(kind)
        given.pop("data").to_csv(folder / f"{kind}.csv", index=False)
        own = {"formula": given.pop("model"), "specifications": [{"name": "a"}], "effects": ["x1"]}
        del given["n_boot"]
        datasets.append({"name": kind, "file": f"{kind}.csv", **own, **given})
    # This one takes the usual steps, and every test that covers it.
    datasets[0] |= {"specifications": None, "power": {"replications": 20}}
    write_config(
        folder,
        datasets=datasets,
        n_boot=99,
        tests={"repeated_splits": 1},
        preview={"enabled": False},
    )
    misspec("run", "--cores", 2, cwd=folder)
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_the_workflow_gives_what_python_gives(study, kind):
    given = given_for(kind) | {"data": study / f"{kind}.csv"}
    result = repair(given.pop("model"), **given, effects=["x1"])
    folder = study / "results/datasets/data" / (kind if kind == "grouped" else f"{kind}.a")
    stored = read_json(folder / "adaptive/bootstrap.json")
    assert stored["statistic"] == pytest.approx(result.original.statistic, rel=1e-4)
    assert stored["findings"][0]["variables"] == ["x2"] and stored["gap"]["low"] > 0
    assert read_json(folder / "repair/repair.json")["formula"] == result.formula
    assert "x2" in result.steps[0].change and not result.test.is_rejected


def test_the_audit_recomputes_them(study):
    report = audit(study / "results")
    assert (report.problems, report.gaps) == ([], [])


@pytest.mark.parametrize("kind", KINDS)
def test_order_missing_rows_and_a_subset_leave_the_estimates(kind):
    given = given_for(kind)
    data, kept = given["data"], lambda d: d.x3 > -1.5
    plain = spec_test(**given | {"data": data[kept]})
    others = (
        {"data": data.sample(frac=1, random_state=0), "subset": "x3 > -1.5"},
        {"data": data.assign(x3=data.x3.where(kept(data)))},
    )
    for other in others:
        result = spec_test(**given | other)
        assert result.nobs == plain.nobs and result.is_rejected
        assert result.theta == pytest.approx(plain.theta, abs=1e-3)


@pytest.mark.parametrize("kind", ["crossed", "matched", "stratified", "survey"])
def test_outcomes_from_the_fit_pass_and_a_departure_is_found(kind):
    given = given_for(kind, 0) | {"n_boot": 19, "replications": 20}
    found = power_analysis(**given, departure="0.5 * x2**2")
    assert found.size <= 0.2 and found.power >= 0.8
