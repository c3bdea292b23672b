"""Every fast path against the plain statement, on both sides of every threshold."""

from dataclasses import replace

import literal_adaptive as plain
import numpy as np
import pandas as pd
import pytest
from helpers import model_and_fit
from scipy.special import logsumexp

from misspec.intake.rows import Roles
from misspec.methods.adaptive import (
    bayes_factor,
    bin_sums,
    bins,
    catalogue,
    draws,
    index_shrinkage,
    learned,
    sums,
    working,
)
from misspec.methods.procedure import run_test
from misspec.models import fit as fits
from misspec.numerics import effects, projection
from misspec.settings import Settings

# This is on a score. A log Bayes factor is about half its square, and so moves by more.
TOLERANCE = 5e-3


def projector_of(work, rows=slice(None)):
    """A factor with few levels is among the gradient's columns."""
    moments = work.fit.moments
    factor = np.ones(len(work.order)) if work.factor is None else work.factor
    g = (moments.gradient[:] * factor[:, None])[rows]
    if moments.is_partial:
        return plain.PartialProjector(g)
    z = None if moments.instruments is None else (moments.instruments * factor[:, None])[rows]
    root, large = (factor * (1 if moments.slope is None else moments.slope))[rows], []
    for codes in () if moments.effects is None else moments.effects[rows].T:
        dummies = pd.get_dummies(codes).to_numpy() * root[:, None]
        if dummies.shape[1] > projection.FEW_LEVELS:
            large.append(dummies)
        else:
            g, z = np.c_[g, dummies], None if z is None else np.c_[z, dummies]
    return plain.Projector(g, z, large)


def directions_of(search, family):
    """Rows × directions, scaled. A screened one is projected in each later part."""
    work, shapes = search.working, search.shapes
    if family.name == "learner":
        return family.values().T.astype(float)
    used, place = np.unique(family.factors, return_inverse=True)
    kind, feature, centre, rate = (part[used] for part in shapes.table)
    u = (work.features.values[feature].astype(float).T - np.float32(centre)) * rate
    values = np.column_stack([plain.SHAPES[k](u[:, j]) for j, k in enumerate(kind)])
    w = np.ones((len(u), 1)) if work.scale is None else work.scale[:, None]
    for column in place.reshape(family.factors.shape).T:
        w = w * values[:, column]
    if family.values is None:
        return w
    screened = np.zeros_like(w)
    for part in work.parts[1:]:
        screened[part] = projector_of(work, part).direction(w[part])
    return screened


def corrected_residuals(work, pi, e, unit):
    dependence, absorbed = work.fit.sample.dependence, work.projection.effects
    q = pi.g if isinstance(pi, plain.PartialProjector) else pi.q
    if absorbed:
        left = {True: np.ones(len(e)), False: np.ones(len(e))}
        for codes in absorbed.factors:
            share = absorbed.root**2 / np.bincount(codes, absorbed.root**2)[codes]
            left[dependence.nests(codes)] *= 1 - share
        e = e / plain.unfitted(1 - left[False]) ** (0.5 / left[True].mean())
    are_whole = np.count_nonzero(np.diff(unit)) + 1 == dependence.n_units
    return plain.leverage_corrected(e, q, unit if are_whole and not dependence.is_rowwise else None)


def plain_scorer(result, pi):
    """From directions to their scores, as directions × (the data, then the draws)."""
    work, drawn = result.search.working, result.drawn_residuals
    dependence, moments = work.fit.sample.dependence, work.fit.moments
    e, multipliers = pi.residual(work.scaled_residual), drawn.multipliers[:, 1:].astype(float)
    scale = np.ones(len(e)) if work.scale is None else work.scale
    if drawn.is_parametric:
        # A quantile's probability is not fitted, so it gets no correction.
        leverage = 0 * e if moments.slope is None else np.sum(pi.q**2, axis=1)
        return lambda w: plain.parametric_scores(e, pi.direction(w), leverage, scale, multipliers)
    corrected, share = corrected_residuals(work, pi, e, drawn.unit), 0
    pieces = plain.by_unit(drawn.unit, corrected)
    crossed = (
        None
        if dependence.has_plain_units
        else dependence.search_pieces(corrected, abs(scale), draws.MAX_UNITS)
    )
    if dependence.is_rowwise:
        share = plain.shortfall_share(corrected, scale, moments.slope is not None)
        if moments.instruments is None and not moments.is_partial:
            multipliers = multipliers * plain.restoring_sizes(pieces, pi.q, multipliers)

    def scores(w):
        projected = pi.direction(w)
        terms = (crossed.matrix if crossed else pieces) @ projected
        own = crossed.variance(terms.T) if crossed else np.sum(terms**2, axis=0)
        pooled = np.average(corrected**2, weights=scale**2) * np.sum(projected**2, axis=0)
        if work.has_nested_effects and dependence.n_units > len(terms):
            pooled = own
        terms = terms[: len(multipliers)]
        return plain.wild_scores(e @ w, terms, own, pooled, multipliers, share)

    return scores


def plain_statistic(result):
    search, pi, squares = result.search, projector_of(result.search.working), {}
    scores = plain_scorer(result, pi)
    for scored in result.scored:
        w, live = directions_of(search, scored.family), scored.scores.live
        outside = np.sum(pi.direction(w) ** 2, axis=0) / (np.sum(w**2, axis=0) + 1e-300)
        assert (outside[live] > 0.1 * sums.LIVE_SHARE).all()
        assert (outside[~live] < 10 * sums.LIVE_SHARE).all()
        z = np.zeros((len(live), result.drawn_residuals.multipliers.shape[1]))
        z[live] = scores(w[:, live])
        np.testing.assert_allclose(
            scored.scores.z, z[:, 0], rtol=TOLERANCE, atol=TOLERANCE, err_msg=scored.family.name
        )
        squares[scored.family.name] = z**2, live
    hypotheses = []
    for factors in result.bayes_factors:
        (z2, live), listed = squares[factors.family.name], factors.hypotheses
        for prior, members in zip(listed.prior, listed.members, strict=True):
            is_pool = isinstance(listed.members, list)
            parts = [plain.Part(z2[members].sum(axis=0), live[members].sum(), is_pool)]
            if factors.family.name == "noisy_link":
                parts = [plain.Part(z2[0], 1), plain.Part(z2[1:].sum(axis=0), len(z2) - 1, True)]
            hypotheses += [(prior, parts)] if prior else []
    return plain.statistic(hypotheses, search.working.information)


def sample(rows, columns=2, group=5):
    rng = np.random.default_rng([rows, columns])
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    data["x0"] = np.exp(0.6 * data.x0)
    index = 0.3 * data.x0 + 4 / np.sqrt(rows) * data.iloc[:, -1] ** 2
    return data.assign(
        y=index + rng.exponential(size=rows),
        event=1 * (rng.logistic(size=rows) < index),
        rare=1 * (rng.logistic(size=rows) < index - 6),
        count=rng.poisson(np.exp(np.minimum(index, 2))),
        z=data.x0 + rng.normal(size=rows),
        w=rng.uniform(0.5, 2, rows),
        firm=np.arange(rows) // group,
        boss=rng.integers(max(rows // 8, 2), size=rows),
        t=np.arange(rows),
    )


def assert_agrees(data, formula=None, family="gaussian", outcome="y", **roles):
    formula = formula or f"{outcome} ~ {' + '.join(data.filter(regex='^x').columns)}"
    model, fit = model_and_fit(formula, data, Roles(**roles), family=family)
    test = run_test("adaptive", model, fit, Settings(n_boot=39))
    expected = logsumexp([plain_statistic(result) for result in test.joint.live], axis=0)
    assert test.statistic == pytest.approx(expected[0], abs=4 * TOLERANCE, rel=TOLERANCE)
    np.testing.assert_allclose(test.draws, expected[plain.PILOT.stop :], atol=4 * TOLERANCE)
    assert test.pvalue == pytest.approx(plain.pvalue(expected), abs=0.026)
    return test.joint.live[0]


def around(*thresholds):
    return sorted({threshold + step for threshold in thresholds for step in (-1, 1)})


@pytest.mark.parametrize(
    "rows",
    around(
        learned.ROWS_TO_LEARN,
        draws.MAX_UNITS,
        *sums.ROW_BLOCKS,
        bins.BINNED_ROWS,
        sums.WIDE_UNIT * draws.MOST_GROUPS,
        fits.LONG_ROWS,
        sums.SPAN,
        working.RUN_ROWS,
        bins.ROW_BLOCK,
    ),
)
def test_rows(rows):
    assert_agrees(sample(rows), weights="w" if rows % 4 == 1 else None)


@pytest.mark.parametrize(
    "columns",
    [
        1,
        *around(index_shrinkage.NOISY_COLUMNS, projection.SMALL_MATRIX, catalogue.PLAIN_PRODUCTS),
        *around(*catalogue.MOST_COLUMNS.values()),
    ],
)
def test_columns(columns):
    assert_agrees(sample(max(330, columns + 60), columns))


@pytest.mark.parametrize(
    ("rows", "outcome", "is_parametric"),
    [
        (draws.MODEL_DRAW_ROWS, "event", True),
        (draws.MODEL_DRAW_ROWS + 1, "event", False),
        (draws.RARE_EVENT_ROWS, "rare", True),
        (draws.RARE_EVENT_ROWS + 1, "rare", False),
    ],
)
def test_events(rows, outcome, is_parametric):
    result = assert_agrees(sample(rows), family="logit", outcome=outcome)
    assert result.drawn_residuals.is_parametric == is_parametric


MODELS = {
    "no intercept": {"formula": "y ~ x0 + x1 - 1"},
    "counts": {"family": "poisson", "outcome": "count"},
    "quantile": {"family": "quantile"},
    "instruments": {"formula": "y ~ x0 + x1 | z + x1"},
    "ordered": {"family": "ordered_logit", "formula": "I(np.minimum(count, 3)) ~ x0 + x1"},
    "cox": {"family": "cox", "formula": "Surv(np.exp(y), event) ~ x0 + x1"},
    "clusters": {"cluster": "firm"},
    "two-way": {"cluster": ["firm", "boss"]},
    "time": {"time": "t"},
}


@pytest.mark.parametrize("rows", [300, 21_000])
@pytest.mark.parametrize("name", MODELS)
def test_models_and_dependence(name, rows):
    assert_agrees(sample(rows), **MODELS[name])


@pytest.mark.parametrize("clusters", around(draws.MAX_UNITS))
@pytest.mark.parametrize("absorb", [None, "firm"])
def test_many_clusters(clusters, absorb):
    assert_agrees(sample(2 * clusters, 1, group=2), cluster="firm", absorb=absorb)


@pytest.mark.parametrize("size", around(sums.WIDE_UNIT))
def test_large_clusters(size):
    assert_agrees(sample(90 * size, group=size), cluster="firm", absorb="firm")


@pytest.mark.parametrize("levels", around(projection.FEW_LEVELS, effects.DENSE_LEVELS))
def test_crossed_effects(levels):
    data = sample(4 * levels + 600, group=4).assign(boss=lambda d: d.t * 7 % levels)
    assert_agrees(data, absorb=["firm", "boss"])


# These thresholds lie at sizes that a test cannot afford, so they are moved.
MOVED = {
    "screening": [(learned, "DEFAULT_FULL_CELLS", 0), (learned, "ALWAYS_IN_FULL", 0)],
    "screened products": [(learned, "FULL_CELLS", {"products": 0}), (learned, "ALWAYS_IN_FULL", 0)],
    "kept factors": [(sums, "KEPT_ROWS", 0)],
    "no sums by bin": [(sums, "BINNED_CELLS", 0)],
    "short blocks of bins": [(bin_sums, "ROWS", 700), (bin_sums, "FEATURES", 1)],
    "several spans": [(sums, "SPAN", 2048)],
    "whole columns": [(sums, "WHOLE_CELLS", 1)],
    "short parts": [(working, "MAX_PART_ROWS", 500), (working, "MAX_LEARNED_ROWS", 1800)],
    "few groups": [(draws, "GROUP_CELLS", 1)],
}


@pytest.mark.parametrize("name", MOVED)
@pytest.mark.parametrize(("rows", "roles"), [(9000, {}), (2400, {"absorb": ["firm", "boss"]})])
def test_paths_of_larger_data(name, rows, roles, monkeypatch):
    for patch in MOVED[name]:
        monkeypatch.setattr(*patch)
    result = assert_agrees(sample(rows, 4, group=20), **roles)
    screened = [s for s in result.scored if s.family.values is not None and len(s.family) > 1]
    assert bool(screened) == name.startswith("screen")


def test_it_would_have_caught_an_offset_that_is_clipped(monkeypatch):
    """A speed-up once did so, and a wrong model with 60 covariates got p = 1."""
    hypotheses = bayes_factor._bayes_factors

    def clipped(family, listed, *rest):
        found = hypotheses(family, listed, *rest)
        faulty = hypotheses(family, replace(listed, offset=listed.offset.clip(min=-60)), *rest)
        return replace(found, drawn=faulty.drawn)

    monkeypatch.setattr(bayes_factor, "_bayes_factors", clipped)
    with pytest.raises(AssertionError):
        assert_agrees(sample(330, 60))
