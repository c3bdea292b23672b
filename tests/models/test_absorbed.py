"""Absorbing a factor gives what its dummies give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import model_and_fit, panel

from misspec import InputError, spec_test
from misspec.dependence.pieces import by_unit
from misspec.intake.rows import Roles
from misspec.methods.adaptive.search import Search
from misspec.methods.procedure import run_test
from misspec.numerics import effects
from misspec.settings import Settings

CASES = {
    "one factor": ("y ~ x + z", ["firm"], {"cluster": "firm"}, "gaussian"),
    "weights": ("y ~ x + z", ["firm", "year"], {"cluster": "firm", "weights": "w"}, "gaussian"),
    "crossed": ("y ~ x + z", ["firm", "boss", "year"], {"cluster": "firm"}, "gaussian"),
    "nested in states": ("y ~ x + z", ["firm"], {"cluster": "state"}, "gaussian"),
    "not nested": ("y ~ x + z", ["firm"], {"cluster": "boss"}, "gaussian"),
    "instruments": ("y ~ p + x | z + x", ["firm", "year"], {"cluster": "firm"}, "gaussian"),
    "counts": ("c ~ x + z", ["firm", "year"], {"cluster": "firm", "exposure": "w"}, "poisson"),
}


def both_fits(case):
    """The second has dummies, and the first one's covariates and index to build directions from."""
    formula, factors, roles, family = CASES[case]
    data = panel()
    model, fit = model_and_fit(formula, data, Roles(absorb=factors, **roles), family=family)
    terms = "".join(f" + C({name})" for name in factors)
    dummied = formula.replace(" |", f"{terms} |") + terms
    other, plain = model_and_fit(dummied, data.iloc[fit.sample.row], Roles(**roles), family=family)
    plain = replace(
        plain, sample=fit.sample, moments=replace(plain.moments, index=fit.moments.index)
    )
    return (model, fit), (other, plain)


@pytest.mark.parametrize("case", CASES)
def test_theta_residuals_and_the_papers_statistics(case):
    absorbed, dummied = both_fits(case)
    assert absorbed[1].theta == pytest.approx({n: dummied[1].theta[n] for n in absorbed[1].theta})
    np.testing.assert_allclose(absorbed[1].moments.residual, dummied[1].moments.residual, atol=1e-6)
    ours, theirs = (run_test("gp", *pair, Settings(n_boot=19)) for pair in (absorbed, dummied))
    np.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-3)
    ours, theirs = (run_test("ocsvm", *pair, Settings()) for pair in (absorbed, dummied))
    theirs.restore(ours.learned())
    assert ours.analytic("projected") == pytest.approx(theirs.analytic("projected"), rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_adaptive_scores_and_norms_are_those_of_the_dummies(case):
    from misspec.methods.adaptive.draws import draw_residuals
    from misspec.methods.adaptive.sums import Sums

    (_, fit), (_, plain) = both_fits(case)
    search = Search(fit, Settings())
    working, family = search.working, next(f for f in search.structured if f.name == "curvature")
    drawn, evaluate = draw_residuals(working, 0, 1), search.shapes.evaluator(family.factors)
    score, terms, norm, live = Sums(working, drawn.terms).projected(
        family, search.shapes, slice(0, len(family))
    )

    scale = 1.0 if working.scale is None else working.scale
    projection = plain.moments.take(working.order).projection(working.factor)
    projected = projection.of_direction((evaluate(slice(None)) * scale).T)
    np.testing.assert_allclose(norm[live], np.sum(projected**2, axis=0)[live], rtol=2e-2)
    np.testing.assert_allclose(score, drawn.residual @ projected, atol=2e-3)
    np.testing.assert_allclose(terms, (by_unit(drawn.unit, drawn.term) @ projected).T, atol=2e-3)


def test_conjugate_gradients_equal_the_inverse(monkeypatch):
    data = panel()
    given = [pd.factorize(data[name])[0] for name in ("firm", "boss")], np.sqrt(data.w.to_numpy())
    expected = effects.Effects(*given).remove(data[["x", "y"]].to_numpy())
    monkeypatch.setattr(effects, "DENSE_LEVELS", 0)
    found = effects.Effects(*given).remove(data[["x", "y"]].to_numpy())
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_singletons_and_absorbed_columns_change_nothing_and_are_named():
    data = panel().assign(size=lambda d: np.sin(d.firm))
    expected = spec_test("y ~ x + z", data, absorb="firm", extra=["size"], method="ocsvm")
    alone = pd.concat([data, data[:5].assign(firm=range(900, 905))])
    result = spec_test("y ~ x + z + size", alone, absorb="firm", method="ocsvm")
    assert (result.pvalue, result.nobs) == (pytest.approx(expected.pvalue), expected.nobs)
    assert "alone in their level" in result.notes[0]
    assert result.notes[1] == "The fixed effects absorb 'size'."
    assert "strict exogeneity" in result.null


def test_the_finding_is_within_the_effects():
    data = panel().assign(y=lambda d: d.y + 0.4 * d.z**2 + 5 * np.sin(d.firm))
    first = spec_test("y ~ x + z", data, absorb=["firm", "year"]).findings[0]
    assert (first.pvalue, first.term) == (0.001, "I(z**2)")


def test_a_lagged_outcome_warns():
    result = spec_test("y ~ x + lag(y)", panel(), absorb="firm", time="year", method="ocsvm")
    assert any("strict exogeneity" in text for text in result.warnings)


@pytest.mark.parametrize("options", [{"family": "probit"}, {"estimator": "lasso"}])
def test_other_families_are_refused(options):
    with pytest.raises(InputError, match="`absorb` needs family"):
        spec_test("I(y > 0) ~ x", panel(), absorb="firm", **options)
