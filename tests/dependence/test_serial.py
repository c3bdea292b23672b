import numpy as np
import pandas as pd
import pytest
from helpers import model_and_fit, panel, pvalue
from scipy.signal import lfilter

from misspec import InputError, spec_test
from misspec.dependence.split import split_rows
from misspec.dependence.table import dependence_of
from misspec.intake.rows import Roles


def series(rho=0.6, rows=400, seed=0):
    x, noise = lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(2, rows)))
    return pd.DataFrame({"t": np.arange(rows), "x": x, "y": x + noise})


def test_the_pieces_sum_to_the_residuals_and_give_the_long_run_variance():
    fit = model_and_fit("y ~ x", series(0.8, 20_000), Roles(time="t"))[1]
    pieces = fit.sample.dependence.pieces(fit.moments.residual)
    np.testing.assert_allclose(pieces.matrix.sum(axis=0), fit.moments.residual, atol=1e-9)
    variance = pieces.variance(pieces.matrix @ np.ones(20_000)) / 20_000
    assert variance == pytest.approx(1 / (1 - 0.8) ** 2, rel=0.15)


def test_a_direction_is_learned_from_earlier_rows_only():
    data = series().sample(frac=1, random_state=0)
    split = split_rows(model_and_fit("y ~ x", data, Roles(time="t"))[1].sample.dependence, 0.3, 0)
    assert data.t.iloc[split.train].max() < data.t.iloc[split.test].min()


def test_the_order_of_rows_and_the_spelling_of_time_change_nothing():
    data, formula = series(), "y ~ x + lag(y)"
    dated = data.assign(
        t=(pd.Timestamp("2020") + pd.to_timedelta(data.t, "D")).dt.strftime("%d %b %Y")
    )
    expected = pvalue(formula, data, time="t")
    assert pvalue(formula, dated.sample(frac=1, random_state=0), time="t") == pytest.approx(
        expected
    )


def test_a_lag_respects_gaps_and_units():
    data = panel().sample(frac=1, random_state=0)
    before = data.assign(year=data.year + 1)[["firm", "year", "y"]].rename(columns={"y": "before"})
    joined, roles = data.merge(before, how="left"), {"time": "year", "cluster": "firm"}
    assert pvalue("y ~ lag(y)", data, **roles) == pytest.approx(
        pvalue("y ~ before", joined, **roles)
    )
    with pytest.raises(InputError, match=r"lag\(x, k\)"):
        spec_test("y ~ y.shift()", data, **roles)
    with pytest.raises(InputError, match="one row for each period"):
        spec_test("y ~ lag(y)", data, time="year")


@pytest.mark.parametrize(
    ("change", "label"),
    [
        (lambda d: 4.0 * (d.t > 250), "a break in time (`t`)"),
        (lambda d: d.t / 100, "a drift in time (`t`)"),
        (lambda d: 1.5 * d.x * (d.t > 200), "a break in time (`t`), in the effect of `x`"),
    ],
)
def test_a_break_or_drift_is_named_and_its_term_cures(change, label):
    data = series(0.3)
    data["y"] += change(data)
    result = spec_test("y ~ x", data, time="t")
    assert result.pvalue <= 0.01
    assert result.findings[0].label == label
    assert spec_test(f"y ~ x + {result.findings[0].term}", data, time="t").pvalue > 0.01


def test_random_walks_warn_and_persistent_series_do_not():
    assert "non-stationary" in spec_test("y ~ x", series(1), time="t").warnings[0]
    assert not spec_test("y ~ x + t + I(t**2)", series(0.85), time="t").warnings


def test_blocks_grow_where_noise_hides_a_slow_series():
    """A 0/1 outcome's residuals are like that, and an AR(1) carries over too little of them."""
    rng, time = np.random.default_rng(0), np.arange(2000)
    rows = dependence_of(2000, {"time": time, "series": 0 * time, "block": time})
    slow = lfilter([0.6], [1, -0.8], rng.normal(size=2000))
    plain, hidden = (rows.tuned(v, {}, None)[0] for v in (slow, slow + rng.normal(size=2000)))
    assert hidden.n_units < plain.n_units / 2
