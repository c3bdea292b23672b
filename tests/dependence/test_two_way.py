import numpy as np
import pytest
import statsmodels.api as sm
from helpers import panel, pvalue

from misspec import InputError, spec_test
from misspec.dependence.split import split_rows
from misspec.dependence.table import dependence_of


def crossed(rows=900, count=30):
    rng = np.random.default_rng(0)
    a, b = rng.integers(count, size=(2, rows))
    values = rng.normal(size=count)[a] + rng.normal(size=count)[b] + rng.normal(size=rows)
    return dependence_of(rows, {"cluster": a, "second_cluster": b}), values - values.mean()


def test_the_variance_is_statsmodels_two_way_variance():
    dependence, residual = crossed()
    groups = np.column_stack(list(dependence.labels.values()))
    options = {"groups": groups, "use_correction": False}
    fit = sm.OLS(residual, np.ones(900)).fit(cov_type="cluster", cov_kwds=options)
    pieces = dependence.pieces(residual)
    assert pieces.variance(pieces.matrix @ np.ones(900)) == pytest.approx((900 * fit.bse[0]) ** 2)


def test_a_search_has_that_variance_where_it_is_clear_and_gives_each_row_one_sign():
    dependence, residual = crossed(3000)
    whole, dealt = (
        dependence.pieces(residual),
        dependence.search_pieces(residual, np.ones(3000), 2000),
    )
    # Random effects explain this variance nearly, and that of random slopes not at all.
    expected = whole.variance(whole.matrix @ np.ones(3000))
    assert dealt.variance(dealt.matrix @ np.ones(3000)) == pytest.approx(expected, rel=0.02)
    signs = np.random.default_rng(1).choice([-1.0, 1.0], 3000)
    sloped = dependence.search_pieces(residual * signs, np.ones(3000), 2000)
    assert sloped.variance(sloped.matrix @ signs) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(np.abs(dealt.matrix[: dealt.drawn]).sum(axis=0), np.abs(residual))


def test_merging_many_clusters_keeps_the_variance():
    dependence, residual = crossed(40_000, 6000)
    exact, merged = (dependence.pieces(residual, most) for most in (None, 2000))
    ones = np.ones(40_000)
    assert merged.drawn == 4000
    assert merged.variance(merged.matrix @ ones) == pytest.approx(
        exact.variance(exact.matrix @ ones), rel=0.15
    )


def test_training_and_test_rows_share_no_cluster():
    dependence, _ = crossed()
    split = split_rows(dependence, 0.1, 0)
    assert len(split.test) > 300
    assert not any(set(c[split.train]) & set(c[split.test]) for c in dependence.labels.values())


def test_nested_clusters_are_the_coarser_ones():
    data = panel()
    assert pvalue("y ~ x", data, cluster=["firm", "state"]) == pvalue(
        "y ~ x", data, cluster="state"
    )


def test_a_quadratic_test_says_why_it_cannot():
    with pytest.raises(InputError, match=r"diagonal.*two-way"):
        spec_test("y ~ x", panel(), cluster=["state", "boss"], method="gp")
