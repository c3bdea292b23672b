import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from misspec import spec_test
from misspec.numerics.randomness import child_seed, stream
from misspec.simulation.grids import FAMILY_DESIGNS, FamilyStudy, Grid, PaperStudy
from misspec.simulation.paper_designs import draw_paper_design
from misspec.simulation.rates import rejection_rates, standardized_difference, tabulate
from misspec.simulation.replicate import run_chunk
from misspec.simulation.report.tables import rate_tables

PUBLISHED = pd.read_csv(ROOT / "workflow" / "paper" / "published-rates.csv")


def run(design, replications, grid=None, reference=None, q=10, n=200):
    variants = (grid or Grid(name="g", designs=[design])).variants()
    cell = {"design": design, "q": q, "n": n, "reference": reference, "variants": variants}
    return run_chunk(cell, replications, seed=3, n_boot=49, progress=str)


def test_the_default_grids_cover_every_published_cell_and_table():
    study = PaperStudy()
    pvalues = pd.concat(run_chunk(cell, range(1), 0, 19, str) for cell in study.cells().values())
    assert pvalues["pvalue"].notna().all()
    rates, sensitivity = tabulate(pvalues, study.model_dump(), PUBLISHED)
    keys = list(PUBLISHED.columns[:-1])
    ours = rates[rates["variance"] == "paper"]
    assert len(ours) == len(ours.merge(PUBLISHED, on=keys)) == 912
    assert len(rate_tables(rates)) == PUBLISHED["table"].nunique()
    assert set(sensitivity["bandwidth"].dropna()) == {1, 2, 3, 4}


def test_results_do_not_depend_on_the_chunks():
    pieces = pd.concat([run("dgp2", range(1, 3)), run("dgp2", range(3, 6))], ignore_index=True)
    pd.testing.assert_frame_equal(pieces, run("dgp2", range(1, 6)), check_exact=True)


def test_a_replication_is_what_spec_test_gives():
    identity = ("dgp3", 10, 200, 4)
    x, y = draw_paper_design("dgp3", stream(3, "data", *identity), 200, 10)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    protocol = {
        "standardize": False,
        "theta_from": "train",
        "train_share": 0.1,
        "variance": "paper",
        "ridge": 0,
    }
    for row in run("dgp3", range(4, 5)).itertuples():
        result = spec_test(
            "y ~ . - 1",
            data,
            method=row.method,
            inference=row.inference,
            n_boot=49,
            rng=child_seed(3, "test", *identity),
            **protocol,
        )
        assert result.pvalue == pytest.approx(row.pvalue, rel=1e-8)


def test_a_failed_replication_is_counted(tmp_path):
    (tmp_path / "own.py").write_text(
        "import pandas as pd\n"
        "def flaky(rng, n, q):\n"
        "    x = rng.normal(size=n)\n"
        "    y = x + (rng.random() < 0.5) * rng.normal(size=n)\n"
        "    return {'model': 'y ~ x', 'data': pd.DataFrame({'x': x, 'y': y})}\n"
    )
    table = run(
        "flaky",
        range(20),
        Grid(name="g", designs=["flaky"], methods=["gp"]),
        f"{tmp_path}/own.py:flaky",
    )
    failed = table["error"].str.contains("perfect fit").sum()
    rate = rejection_rates(table, [0.05]).iloc[0]
    assert 0 < failed < 20
    assert (rate["failed"], rate["replications"]) == (failed, 20 - failed)


@pytest.mark.parametrize("design", FAMILY_DESIGNS[::2])
def test_every_family_runs_every_test_that_accepts_it(design):
    table = run(design, range(1), FamilyStudy().grids[0], q=3)
    assert table.loc[table["pvalue"].isna(), "error"].str.startswith("Refusal").all()
    is_system = table["error"].str.contains("one residual").any()
    covered = ["adaptive"] if is_system else ["adaptive", "nusvm", "ocsvm", "gp"]
    assert table.loc[table["method"].isin(covered), "pvalue"].between(0, 1).all()


def test_the_standardised_difference_is_the_two_sample_z():
    from statsmodels.stats.proportion import proportions_ztest

    rates = pd.DataFrame({"rejection_rate": [0.3, 0], "published": [0.25, 0], "replications": 500})
    expected = proportions_ztest(np.array([150, 250]), np.array([500, 1000]))[0]
    assert standardized_difference(rates).tolist() == pytest.approx([expected, 0])
