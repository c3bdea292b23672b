"""Missing lags, and treatments that switch on."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs.structures import dynamic, staggered
from helpers import model_and_fit, survey

from misspec import InputError, spec_test


def drawn(design):
    return design(np.random.default_rng(0)) | {"n_boot": 99}


@pytest.mark.parametrize("units", [1, 30])
@pytest.mark.parametrize(
    ("missing", "term"), [({"second": 0.35}, "lag(y, 2)"), ({"of_x": 1}, "lag(x1, 1)")]
)
def test_a_missing_lag_is_found_with_the_term_that_mends_it(missing, term, units):
    given = drawn(dynamic(**missing, units=units, periods=600 // units))
    given["data"] = given["data"].sample(frac=1, random_state=0)
    first = spec_test(**given).findings[0]
    assert (first.kind, first.term, first.pvalue) == ("lag", term, 0.01)
    assert spec_test(**given | {"model": f"{given['model']} + {term}"}).pvalue > 0.05


def test_a_lag_is_known_by_its_values_where_no_time_is_declared():
    data = drawn(dynamic(second=0.35, periods=600))["data"].assign(before=lambda d: d.y.shift())
    first = spec_test(smf.ols("y ~ before + x1", data).fit(), n_boot=99).findings[0]
    assert first.term == "y.shift(2)"
    assert smf.ols(f"y ~ before + x1 + {first.term}", data).fit().tvalues.iloc[-1] > 5


def test_sunspots_need_a_second_lag():
    spots = sm.datasets.sunspots.load_pandas().data.SUNACTIVITY
    first = spec_test(sm.tsa.AutoReg(spots, 1).fit(), n_boot=99).findings[0]
    assert (first.label, first.pvalue) == ("a missing lag 2 of `SUNACTIVITY`", 0.01)


def test_a_forecast_further_ahead_is_not_asked_for_nearer_lags():
    given = drawn(dynamic(periods=600)) | {"model": "y ~ lag(y, 3)"}
    result = spec_test(**given)
    assert result.pvalue > 0.05 and any("Lags under 3" in note for note in result.notes)


@pytest.mark.parametrize("outcome", ["y", "voted", "visits"])
def test_a_table_sorted_by_its_outcome_has_no_lags(outcome):
    data = survey().sort_values(outcome).assign(mostly=lambda d: d.age > 22, rank=range(240))
    assert not model_and_fit(f"{outcome} ~ age + mostly", data)[1].sample.implied


@pytest.mark.parametrize(
    ("departure", "kind"), [({"growth": 0.5}, "event_time"), ({"by_cohort": 0.6}, "cohort")]
)
def test_an_uneven_effect_is_named_and_is_no_pre_trend(departure, kind):
    findings = spec_test(**drawn(staggered(**departure))).findings
    assert (findings[0].kind, findings[0].pvalue, findings[0].variables) == (kind, 0.01, ["post"])
    assert "pre_trend" not in [finding.kind for finding in findings]


def test_diverging_trends_are_named():
    findings = spec_test(**drawn(staggered(trend=0.5))).findings
    assert next(f for f in findings if f.kind == "pre_trend").pvalue <= 0.05


def by_pyfixest(data):
    return (pytest.importorskip("pyfixest").feols("y ~ post | unit + year", data),)


def by_linearmodels(data):
    model = pytest.importorskip("linearmodels").PanelOLS
    indexed = data.set_index(["unit", "year"])
    return model.from_formula("y ~ post + EntityEffects + TimeEffects", indexed).fit(), indexed


def by_dummies(data):
    return (smf.ols("y ~ post + C(unit) + C(year)", data).fit(),)


@pytest.mark.parametrize("fitted", [by_pyfixest, by_linearmodels, by_dummies])
def test_a_packages_two_way_fit_has_the_same_conditions(fitted):
    data = drawn(staggered(growth=0.5))["data"]
    assert spec_test(*fitted(data), n_boot=99).findings[0].kind == "event_time"


@pytest.mark.parametrize(
    "written",
    [lambda y: pd.to_datetime(2000 + y, format="%Y"), lambda y: y.astype(str), lambda y: y * 5],
)
def test_periods_may_be_written_in_any_way(written):
    given = drawn(staggered(growth=0.2))
    other = given["data"].assign(year=written(given["data"].year), post=given["data"].post > 0)
    again = spec_test(**given | {"data": other, "absorb": ["year", "unit"]})
    assert again.statistic == pytest.approx(spec_test(**given).statistic, abs=1e-2)


def test_what_cannot_see_the_path_of_treatment_says_why():
    given = drawn(staggered())
    with pytest.raises(InputError, match="time since adoption"):
        spec_test(**given, method="ocsvm")
    given["data"]["post"] = np.random.default_rng(0).permutation(given["data"].post)
    with pytest.raises(InputError, match="no treatment switches on"):
        spec_test(**given)


def event_study(extra, names=("firm", "year")):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(900), 10)
    start = rng.choice([3, 5, 7, np.nan], 90)[unit]
    since = np.nan_to_num(period - start, nan=-1).astype(int)
    effect = (since >= 0) * (0.2 * since + extra * (start == 5))
    y = rng.normal(size=90)[unit] + 0.1 * period + effect + 0.5 * rng.normal(size=900)
    return pd.DataFrame({names[0]: unit, names[1]: period, "rel": since, "y": y})


@pytest.mark.parametrize("names", [("firm", "year"), ("betrieb", "jahr")])
@pytest.mark.parametrize("way", ["formula", "pyfixest"])
def test_an_event_study_assumes_one_effect_for_all_cohorts(way, names):
    def tested(extra):
        data = event_study(extra, names)
        if way == "formula":
            formula = "y ~ C(rel, contr.treatment(-1))"
            return spec_test(formula, data, absorb=list(names), cluster=names[0], n_boot=99)
        formula, vcov = f"y ~ i(rel, ref=-1) | {' + '.join(names)}", {"CRV1": names[0]}
        return spec_test(pytest.importorskip("pyfixest").feols(formula, data, vcov=vcov), n_boot=99)

    first = tested(0.7).findings[0]
    assert (first.kind, first.variables, first.pvalue) == ("cohort", ["rel"], 0.01)
    assert tested(0).pvalue > 0.05
