"""Every covered model in batches, against the same rows in memory."""

import numpy as np
import pandas as pd
import pytest
from helpers import bent, survey, write_files
from scipy.special import expit, softmax
from scipy.stats import skew

from misspec import spec_test
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.methods.adaptive.features import features_on
from misspec.methods.kernels import Kernel
from misspec.methods.svm.score import score_direction
from misspec.models.table import FAMILIES
from misspec.numerics.projection import scale_rows
from misspec.partitioned import survey as sampling
from misspec.partitioned.adaptive import SummedAdaptive
from misspec.partitioned.method import projected
from misspec.partitioned.procedure import fit_in_batches
from misspec.partitioned.route import FITTED_IN_BATCHES
from misspec.partitioned.source import Source
from misspec.partitioned.svm import SummedSvm
from misspec.partitioned.totals import Totals
from misspec.settings import Settings
from misspec.structure.stage import settled_fit
from misspec.tables.partitions import find_partitions

RIGHT = " ~ age + np.log(income) + region"
OUTCOMES = {
    "gaussian": "y",
    "poisson": "visits",
    "negbin": "visits",
    "gamma": "cost",
    "tweedie": "cost",
}
CASES = {
    **{
        name: (OUTCOMES.get(name, "voted") + RIGHT, {"family": name})
        for name, family in FAMILIES.items()
        if family.place in FITTED_IN_BATCHES
    },
    "weights": ("y" + RIGHT, {"weights": "w", "cluster": "school", "extra": ["cost"]}),
    "exposure": ("visits ~ age * region", {"family": "poisson", "exposure": "w"}),
    "offset": ("y ~ C(school) + I(age**2) + offset(w)", {}),
    "trials": ("visits + I(1 + voted) ~ age + income", {"family": "binomial"}),
    "collinear": ("y ~ 0 + age + I(2 * age) + region", {}),
    "risk": ("voted" + RIGHT, {"family": "logit", "predictions": "risk", "weights": "w"}),
    "amount": ("y ~ 1", {"predictions": "risk"}),
    "costs": ("I(cost**2)" + RIGHT, {"predictions": "risk"}),
    "quantile": ("y" + RIGHT, {"family": "quantile", "predictions": "risk"}),
}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    data = survey(9000).assign(risk=lambda d: expit((d.age - 45) / 25))
    data.loc[5::97, "age"] = np.nan
    return data, write_files(tmp_path_factory.mktemp("table"), data)


def both(table, formula, options):
    source = Source(Request.of(formula, **options), find_partitions(table[1]), 0)
    return fit_in_batches(source, print), settled_fit(
        build_model(Request.of(formula, table[0], **options))
    )


def whole_batch(fitted):
    """All rows as one batch, in the files' order."""
    template = fitted.template
    places, tables = zip(
        *(b for p in template.source.partitions.pieces for b in template.source.batches(p)),
        strict=True,
    )
    return template._on(
        np.concatenate(places), sampling.joined(list(tables)), fitted.estimate.theta, False
    )


def summed(test):
    plan, template = test.learn(), test.fitted.template
    pieces = template.source.partitions.pieces
    return plan, template.add_up(test.summing(plan), test.fitted.estimate.theta, pieces).sums


@pytest.mark.parametrize("case", CASES)
def test_the_fit_and_the_scores_are_those_in_memory(case, table):
    fitted, fit = both(table, *CASES[case])
    batch, test = whole_batch(fitted), SummedAdaptive(fitted, Settings())
    assert (fitted.rows, fitted.n_dropped) == (len(fit.sample), fit.sample.n_dropped)
    assert list(fitted.random.theta) == list(fit.theta)
    # The negative binomial's dispersion is the sample's, which moves θ within its noise.
    pearson = fit.moments.pearson_factor(fit.sample.root_weights)
    error, noise = (
        scale_rows(v, pearson)
        for v in (batch.fit.moments.residual - fit.moments.residual, fit.moments.residual)
    )
    squared_standard_errors = error @ error / np.mean(noise**2)
    assert squared_standard_errors < (0.5 if case == "negbin" else 1e-3)

    plan, sums = summed(test)
    equation, (score, terms, norm, live) = test.equations[0], projected(sums)
    features = features_on(
        equation.search.working.features, batch.variables, batch.fit.moments.index
    )
    factor, scale = equation.factor_and_scale(batch, features)
    shapes, values = equation.search.shapes.on(features), []
    for family in equation.search.families(equation.learned(plan))[:-1]:
        is_scored = batch.units > plan["last_unit"] if f"picked.{family.name}" in plan else 1
        values.append(shapes.evaluator(family.factors)(slice(None)) * is_scored)
    moments = batch.fit.moments if case == "negbin" else fit.moments
    projection = moments.projection(factor)
    directions = projection.of_direction(scale_rows(np.vstack(values).T.astype(float), scale))[
        :, live
    ]
    residual = projection.of_residual(scale_rows(moments.residual, factor)) / equation.units[0]
    lengths = np.linalg.norm(directions, axis=0)
    assert live.sum() > 50
    np.testing.assert_allclose(norm[live] ** 0.5, lengths, rtol=5e-3)
    np.testing.assert_allclose(score[live] / lengths, residual @ directions / lengths, atol=5e-3)
    # Terms keep the residuals' small part along the reweighted gradient.
    unprojected = scale_rows(moments.residual, factor) / equation.units[0]
    by_group = pd.DataFrame(directions * unprojected[:, None]).groupby(batch.group).sum().to_numpy()
    np.testing.assert_allclose(terms[live] / lengths[:, None], (by_group / lengths).T, atol=5e-3)


@pytest.mark.parametrize("case", ["weights", "logit", "exposure", "risk"])
def test_the_svm_statistic_is_that_in_memory(case, table):
    fitted, fit = both(table, *CASES[case])
    batch, test = whole_batch(fitted), SummedSvm(fitted, Settings())
    plan, sums = summed(test)
    values = Kernel("gaussian", plan["bandwidth"]).apply(
        test._points(batch), plan["support"], plan["eta"]
    )
    expected = score_direction(fit, np.flatnonzero(batch.units > plan["last_unit"]), values)
    scale = (
        1
        if fit.sample.weights is None
        else fit.sample.weights.mean() / fitted.template.model.sample.weights.mean()
    )
    assert test.conclude(plan, sums).statistic == pytest.approx(
        scale * expected.root_n_mean, rel=0.01
    )


def test_a_product_that_the_sample_cannot_show_is_found_and_measured(tmp_path):
    data = bent(lambda d: 0.04 * d.x3 * d.x4, 40_000)
    result = spec_test(
        "y ~ x1 + x2 + x3 + x4 + g", write_files(tmp_path, data), partitioned=True, n_boot=99
    )
    first = result.findings[0]
    assert (result.pvalue, first.variables, first.term) == (0.01, ["x3", "x4"], "x3:x4")
    assert 0.02 < result.gap.low < 0.04 < result.gap.high < 0.09
    assert first.size == pytest.approx(0.04, abs=0.012)
    slopes = [np.polyfit(curve.x, curve.mean, 1)[0] for curve in first.curves]
    np.testing.assert_allclose(slopes, [-0.044, 0, 0.044], atol=0.025)
    assert "x3" in result.to_html()


def test_a_subgroup_and_an_impossible_outcome_are_counted_in_all_rows(tmp_path):
    data = survey(12_000).assign(risk=0.3)
    inside = (data.region == "east") & (data.age > 50)
    data["y"] = 1 * (np.random.default_rng(1).random(len(data)) < 0.3 + 0.2 * inside)
    data.loc[4010, ["risk", "y"]] = 0, 1
    given = {"family": "logit", "predictions": "risk", "partitioned": True, "n_boot": 99}
    certain, first, *_ = spec_test(
        "y ~ age + region", write_files(tmp_path / "t", data), **given
    ).findings
    assert "See row 11 of t/part-1.parquet." in certain.advice
    assert (first.kind, first.variables) == ("subgroup", ["age", "region"])
    rows = data[(data.region == "east") & (data.age > float(first.subgroup.rule.split()[2]))]
    assert (first.subgroup.rows, first.subgroup.observed) == (
        len(rows),
        pytest.approx(rows.y.mean()),
    )
    assert first.subgroup.low < 0.5 < first.subgroup.high


@pytest.mark.parametrize(("tail", "warns"), [(0.3, False), (2.0, True)])
def test_skewed_errors_warn_as_in_memory(tail, warns, tmp_path):
    data = survey(3000).assign(cost=np.exp(tail**2 / 2))
    data["y"] = np.random.default_rng(0).lognormal(0, tail, len(data))
    expected = f"very skewed (skewness {skew(data.y):.1f})"
    for rows, is_partitioned in ((data, False), (write_files(tmp_path, data), True)):
        given = {"predictions": "cost", "partitioned": is_partitioned, "n_boot": 19}
        result = spec_test("y ~ age", rows, **given)
        found = [result.withheld] if result.withheld else result.warnings
        assert [expected in text for text in found] == [True] * warns


def test_predicted_classes(tmp_path):
    rng, data = np.random.default_rng(0), bent(lambda d: 0, 6000)
    utility = np.column_stack([0 * data.x1, data.x1, data.x2])
    data[["p0", "p1", "p2"]] = softmax(utility, axis=1)
    utility[:, 2] += 0.7 * (data.g == "b")
    data["y"] = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    given = {"family": "multinomial", "predictions": ["p0", "p1", "p2"], "n_boot": 99}
    result = spec_test(
        "y ~ x1 + g", write_files(tmp_path, data.sort_values("y")), partitioned=True, **given
    )
    assert (result.pvalue, result.findings[0].subgroup.rule) == (0.01, "`g` is b")
    assert result.gap.estimate == pytest.approx(
        spec_test("y ~ x1 + g", data, **given).gap.estimate, rel=0.2
    )


def test_the_order_of_adding_changes_no_digit():
    rng = np.random.default_rng(0)
    parts = [{"x": rng.normal(size=500) * 10.0 ** rng.integers(-3, 4)} for _ in range(40)]
    nested = Totals.of(Totals.of(parts[k::7]).stored for k in range(7)).sums["x"]
    assert (nested == Totals.of(parts).sums["x"]).all()
    assert (sum(part["x"] for part in parts) != sum(part["x"] for part in parts[::-1])).any()


@pytest.mark.parametrize("right", ["age + region", "age * region", "age + region * C(voted)", "."])
def test_a_survey_tells_about_how_wide_the_design_will_be(right, tmp_path):
    data = survey(3000)[["y", "age", "region", "voted"]]
    request = Request.of(f"y ~ {right}", data)
    source = Source(request, find_partitions(write_files(tmp_path / "table", data)), 0)
    added = sampling.survey_pieces(source, source.partitions.pieces).added_columns(source)
    width = len(settled_fit(build_model(request)).theta)
    assert abs(added + len(source.columns.used) - width) <= 1
