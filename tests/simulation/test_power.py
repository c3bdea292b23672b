import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import bent
from matplotlib import pyplot
from recalibration import DESIGNS
from scipy import stats

from misspec import InputError, MisspecWarning, MomentModel, power_analysis, spec_test
from misspec.diagnosis.power import rates_of
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.methods.table import METHODS

QUICK = {"replications": 19, "n_boot": 39, "cores": 1}


def test_it_exposes_gp_on_a_crowded_design():
    given = DESIGNS["gp_40_by_20"](np.random.default_rng(0))
    with pytest.warns(MisspecWarning, match="misses its level"):
        result = spec_test(**given)
    found = power_analysis(**given, replications=60, cores=1)
    assert found.size > 0.8
    assert found.nominal_pvalue == result.pvalue < 0.05 < found.pvalue
    assert "too often" in found.summary()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_a_large_departure_more_often_than_none(method):
    data = bent(lambda d: 0, n=150, q=2)
    found = power_analysis("y ~ x1 + x2", data, departure="1.5 * x1**2", method=method, **QUICK)
    assert found.size < 0.25 < 0.6 < found.power
    assert json.loads(json.dumps(found.to_dict()))["power"] == found.power


def test_the_power_is_that_of_fresh_data_from_the_same_truth():
    def rejects(seed):
        data = bent(lambda d: 0.17 * d.x1 * d.x2, n=300, q=2, seed=seed)
        return spec_test("y ~ x1 + x2", data, n_boot=39).pvalue <= 0.05

    data, options = bent(lambda d: 0, n=300, q=2), QUICK | {"replications": 80}
    found = power_analysis("y ~ x1 + x2", data, departure="0.17 * x1 * x2", **options)
    assert found.power == pytest.approx(np.mean([rejects(seed) for seed in range(80)]), abs=0.2)
    assert found.power_error == pytest.approx(
        stats.sem(np.array(found.departure_pvalues) <= 0.05), 0.02
    )
    assert len(found.plot().axes) == 2
    pyplot.close("all")


def test_the_cores_change_no_result():
    given = {"model": "y ~ x1 + x2", "data": bent(lambda d: 0, n=100), "departure": "x1 * x3"}
    one, two = (power_analysis(**given, **QUICK | {"cores": cores}) for cores in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_a_departure_follows_its_rows_past_missing_values_and_into_a_fit():
    data = bent(lambda d: 0, n=200).assign(k=np.arange(200) % 3, x2=lambda d: d.x2.mask(d.x4 > 1))
    formula, options = (
        "y ~ x1 + x2 + C(k)",
        {"departure": "x1 * (k == 2)", "method": "ocsvm", **QUICK},
    )
    expected = power_analysis(formula, data.dropna(), **options).departure_pvalues
    assert power_analysis(formula, data, **options).departure_pvalues == pytest.approx(expected)
    fitted = power_analysis(smf.ols(formula, data).fit(), **options)
    assert fitted.departure_pvalues == pytest.approx(expected, abs=0.02)


def test_simulated_instruments_stay_weak_and_the_regressor_endogenous():
    given = DESIGNS["weak_instruments"](np.random.default_rng(0))
    model, theta = build_model(Request.of(given["model"], given["data"])), np.array([0.0, 1.0])
    drawn = model.simulate(theta, np.random.default_rng(1))
    assert np.corrcoef(drawn.design.raw[:, 1], drawn.moments(theta).residual)[0, 1] > 0.8
    assert not np.allclose(drawn.design.raw, model.design.raw)


def test_tied_pvalues_are_ordered_and_failures_are_told():
    runs = pd.DataFrame({"outcome": "right", "pvalue": [0.01] * 8 + [0.5, np.nan]})
    runs = runs.assign(excess=np.arange(10.0), error=[""] * 9 + ["Separation."])
    rates = rates_of(runs, 0.01, 5.5, False)
    assert (rates["pvalue"], rates["size"], rates["failed"]) == (0.3, 8 / 9, 1)
    assert rates["warnings"][0].endswith("Separation.")


@pytest.mark.parametrize(
    ("departure", "message"),
    [
        ("x1 * x22", "Did you mean 'x2'"),
        ("np.log(x1)", "missing or infinite in data row"),
        ("x1 ^ 2", r"write \*\*"),
        ("x1 *", "Cannot parse"),
        (3, "departure"),
    ],
)
def test_a_bad_departure_is_named(departure, message):
    with pytest.raises(InputError, match=message):
        power_analysis("y ~ x1 + x2", bent(lambda d: 0, n=100), departure=departure, **QUICK)


def test_it_says_what_it_cannot_simulate():
    data = bent(lambda d: 0, n=200)
    with pytest.warns(MisspecWarning, match="one of the model's own terms"):
        power_analysis("y ~ x1 + x2", data, departure="2 * x1 - 1", method="ocsvm", **QUICK)
    with pytest.warns(MisspecWarning, match="serially dependent"):
        found = power_analysis("y ~ x1", data.assign(y=data.y.cumsum()), method="ocsvm", **QUICK)
    assert (
        found.pvalue is None and "no verdict" in found.summary() and "withheld" in found.to_html()
    )
    model = MomentModel(lambda t, d: d.y - t[0] * d.x1, theta=[1], covariates=["x1"], uses=["y"])
    with pytest.raises(InputError, match="no outcome to simulate"):
        power_analysis(model, data, **QUICK)


def test_few_residuals_cannot_lower_a_pvalue():
    few, many = (
        power_analysis("y ~ x1 + x2 + x3", bent(lambda d: 0.3 * d.x1**2, n), method="kcm", **QUICK)
        for n in (30, 200)
    )
    assert few.pvalue >= few.nominal_pvalue
    assert many.pvalue < many.nominal_pvalue
