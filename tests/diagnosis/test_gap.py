"""The gap against populations in which it is known, and against literal formulas."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs.files import in_files
from designs.gaps import SETTINGS, SHAPES, Design
from helpers import bent, model_and_fit, survey

from misspec import Gap, InputError, spec_test
from misspec.diagnosis.gap import span
from misspec.diagnosis.gap.scale import OutcomeScale
from misspec.intake.rows import Roles
from misspec.reports.gap_text import gap_sentence

pytestmark = pytest.mark.filterwarnings("ignore")


def text_of(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize(
    "setting", ["uneven_noise", "logit", "counts", "clusters", "fixed_effects"]
)
def test_the_bounds_hold_a_known_gap_closely(setting):
    ratios = []
    for number, shape in enumerate(["square", "corner", "many_steps", "valley"]):
        design = Design(SETTINGS[setting], SHAPES[shape], 0.5)
        gap = spec_test(**design.draw(np.random.default_rng(number), 3000), n_boot=39).gap
        ratios.append(np.array([gap.low, gap.estimate, gap.high]) / design.gap)
    low, estimate, high = np.transpose(ratios)
    assert np.sum(low <= 1) + np.sum(high >= 1) >= 7
    assert 0.5 < low.mean() < estimate.mean() < 1.1 < high.mean() < 1.6


def test_a_misfit_too_thin_to_find_is_still_under_the_upper_bound():
    pairs = np.triu(np.random.default_rng(1).choice([-1, 1], (14, 14)), 1)
    data = bent(lambda d: 0, n=1500, q=14).drop(columns="g")
    x = data.filter(like="x").to_numpy()
    data["y"] += 0.04 * np.sum((x @ pairs) * x, axis=1)
    assert spec_test("y ~ .", data, n_boot=39).gap.high > 0.04 * 91**0.5


def test_the_log_hazards_gap_is_that_between_the_two_fits():
    rng = np.random.default_rng(0)
    data = bent(lambda d: 0, n=4000).assign(died=1)
    data["y"] = rng.exponential(np.exp(-0.5 * data.x1 - 0.3 * data.x2 * data.x3))
    gap = spec_test("Surv(y, died) ~ x1 + x2 + x3", data, family="cox", n_boot=39).gap
    assert gap.low < 0.3 < gap.high < 0.45


def test_whitening_does_not_hide_a_misfit_that_a_group_shares():
    rng, group = np.random.default_rng(0), np.arange(3000) // 10
    data = bent(lambda d: 0, n=3000).assign(group=group, level=rng.normal(size=300)[group])
    data["y"] += data.level**2 / 2**0.5 + rng.normal(size=300)[group]
    gap = spec_test(smf.mixedlm("y ~ x1 + x2 + level", data, groups="group").fit(), n_boot=39).gap
    assert gap.low < 1 < gap.high


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ age + income", {}),
        ("voted ~ age + income", {"family": "probit"}),
        ("visits ~ age + income", {"family": "poisson", "roles": Roles(weights="w")}),
        ("y ~ age + income", {"family": "quantile"}),
        ("voted ~ age + income", {"family": "multinomial"}),
    ],
)
def test_sums_by_unit_give_what_the_formed_directions_give(formula, options, monkeypatch):
    data = survey(6000)
    outcome = formula.split()[0]
    data[outcome] = data[outcome].where(data.age < 58, data[outcome].iloc[::-1].to_numpy())
    fit = model_and_fit(formula, data, **options)[1]
    scale, axes = OutcomeScale(fit), np.tanh(fit.sample.covariates.standardized.T / 2)
    directions, found = span.Span(axes.astype(np.float32), np.array([99, 99]), 2), []
    for rows in (3000, 6000):
        monkeypatch.setattr(span, "FORMED_ROWS", (rows, rows))
        found.append(directions.remainder(scale, scale.residual))
    assert found[0].square == pytest.approx(found[1].square, rel=0.15)
    assert found[0].variance == pytest.approx(found[1].variance, rel=0.3)
    assert found[1].square > 2 * found[1].variance ** 0.5


def test_a_findings_size_is_how_far_its_term_moves_the_predictions():
    data = bent(lambda d: 0, n=5000)
    data["y"] = 1 * (
        np.random.default_rng(1).logistic(size=5000) < data.x1 + 0.4 * data.x2 * data.x3
    )
    first = spec_test("y ~ x1 + x2 + x3", data, family="logit", n_boot=99).findings[0]
    before, after = (
        smf.logit(f"y ~ x1 + x2 + x3{more}", data).fit(disp=0).predict()
        for more in ("", f" + {first.term}")
    )
    assert first.size == pytest.approx(np.sqrt(np.mean((after - before) ** 2)), rel=0.1)


def test_the_sizes_of_engels_model_are_those_of_a_refit():
    data = sm.datasets.engel.load_pandas().data
    result = spec_test("foodexp ~ income", data)
    first, line = result.findings[0], smf.ols("foodexp ~ income", data).fit()
    moved = smf.ols(f"foodexp ~ income + {first.term}", data).fit().predict() - line.predict()
    assert first.size == pytest.approx(moved.std(), rel=0.2)
    assert first.share == pytest.approx(moved.var() / line.resid.var(), rel=0.4)
    assert result.gap.low < moved.std() < result.gap.high


@pytest.mark.parametrize("files", [0, 3])
def test_a_clear_rejection_has_a_lower_bound_between_zero_and_the_truth(files):
    design, lows = Design(SETTINGS["linear"], SHAPES["square"], 0.11), []
    for seed in range(6):
        with in_files(design.draw(np.random.default_rng(seed), 1500), files) as given:
            result = spec_test(**given, n_boot=199)
        lows += [result.gap.low] if result.pvalue <= 0.01 else []
    assert len(lows) >= 2
    assert 0 < min(lows) <= max(lows) < design.gap


def test_it_has_the_outcomes_units():
    data = bent(lambda d: 0.3 * d.x3**2)
    one, other = (spec_test("y ~ .", data.assign(y=k * data.y), n_boot=39).gap for k in (1, 1e6))
    assert [other.low, other.high] == pytest.approx([1e6 * one.low, 1e6 * one.high], rel=1e-3)


def test_a_pass_says_what_it_rules_out():
    few, many = (spec_test("y ~ x1 + x2", bent(lambda d: 0, n), n_boot=39) for n in (60, 10_000))
    assert (few.gap.low, many.gap.low) == (0, 0)
    assert many.gap.high < 0.1 < 0.5 < few.gap.high
    assert ("rules out little" in text_of(few), "rules out little" in text_of(many)) == (
        True,
        False,
    )
    assert many.summary().splitlines()[2].startswith("The predicted `y` is off by at most 0.0")


@pytest.mark.parametrize(
    ("tolerance", "relevance"), [(0.1, "exceeds"), (0.42, "unsettled"), (1, "within"), (None, None)]
)
def test_a_tolerance_gives_a_verdict(tolerance, relevance):
    result = spec_test("y ~ .", bent(lambda d: 0.3 * d.x3**2), tolerance=tolerance, n_boot=39)
    assert result.relevance == result.to_dict()["relevance"] == relevance
    assert ("tolerance" in result.summary()) == ("tolerance" in result.to_html()) == bool(tolerance)


@pytest.mark.parametrize(("tolerance", "message"), [(2, "give 0.02"), (0, "greater than 0")])
def test_a_senseless_tolerance_is_refused(tolerance, message, data):
    with pytest.raises(InputError, match=message):
        spec_test("voted ~ age", data, family="logit", tolerance=tolerance)


def test_another_test_has_the_same_gap_whatever_happens_to_the_table():
    data = bent(lambda d: 0.3 * d.x3**2)
    expected, result = spec_test("y ~ .", data).gap, spec_test("y ~ .", data, method="ocsvm")
    data.loc[:, "x3"] = 0.0
    assert pickle.loads(pickle.dumps(result)).gap == result.gap == expected


def test_printed_bounds_are_rounded_outwards():
    gap = Gap(0.0312, 0.0279, 0.0401, "the predicted probability", True, "bends", False)
    assert re.findall(r"[\d.]*\d", gap_sentence(gap, True)) == ["2.7", "4.1", "3.1"]
    assert gap_sentence(replace(gap, low=0), False).endswith(
        "at most 4.1 percentage points, counting sums of bends."
    )
