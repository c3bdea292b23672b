"""Whether each variable's effect is the same at all times, or at all thresholds.

These are the score tests that stand behind Grambsch and Therneau's and Brant's.
"""

import numpy as np
from scipy.special import chdtrc, ndtri

from misspec.diagnosis.checks.residuals import ADVISED_PVALUE, MOST_COLUMNS, Residuals, simes
from misspec.diagnosis.findings import Check
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import leverage_in, scale_rows, unfitted


def check_proportional(fit: Fit) -> Check | None:
    parts = [part for part in fit.by_equation if part.equation.assumption]
    if not parts:
        return None
    # A variable's equations share its level by their weights, as in Bonferroni's bound.
    shares = np.array([part.equation.weight for part in parts])
    found = [_by_variable(Residuals(part, is_whole=True)) for part in parts]
    pvalues = {
        name: float(min(1, *(np.array([one[name] for one in found]) * shares.sum() / shares)))
        for name in found[0]
    }
    pvalue, ranked = simes(np.array([*pvalues.values()])), sorted(pvalues, key=pvalues.__getitem__)
    equation, size = parts[0].equation, float(-ndtri(max(pvalues[ranked[0]], 1e-300) / 2))
    named = [name for name in ranked if pvalues[name] <= ADVISED_PVALUE] or ranked[:1]
    listed = ", ".join(f"`{name}` (p = {pvalues[name]:.2g})" for name in named)
    if pvalue > ADVISED_PVALUE:
        summary = f"No variable shows clear signs of {equation.assumption}. The nearest: {listed}."
        return Check(pvalue, size, summary, by_variable=pvalues)
    summary = f"There are signs of {equation.assumption} in {listed}."
    advice = f"Start with `{ranked[0]}`. " * bool(named[1:]) + equation.advice_on(ranked[0])
    return Check(pvalue, size, summary, ranked[0], advice, pvalues)


def _by_variable(given: Residuals) -> dict[str, float]:
    """A factor's columns are tested together."""
    moments, sample, factor = given.fit.moments, given.fit.sample, given.factor
    columns = sample.covariates.columns[:MOST_COLUMNS]
    lines = np.column_stack([column.standardized(slice(None)) for column in columns])
    assert moments.slope is not None
    lines = scale_rows(lines, scale_rows(moments.slope, factor))
    gradient, residual = (scale_rows(v, factor) for v in (moments.gradient, moments.residual))
    inside = gradient.T @ lines
    # Each score is freed of the others, so that a variable is not blamed for its neighbour.
    covariance = np.linalg.pinv(lines.T @ lines - inside.T @ inside, 1e-9, hermitian=True)
    lines, inside = lines @ covariance, inside @ covariance
    variance = covariance.diagonal() + 1e-300
    lines_left, root = lines - gradient @ inside, sample.root_weights
    shown = given.variance(lines_left.T * residual / np.sqrt(unfitted(leverage_in(gradient))))
    weights = (
        1 if root is None else root**2 @ lines_left**2 / np.sum(lines_left**2 + 1e-300, axis=0)
    )
    # A third from the terms themselves cancels their skewness. Dependence can only add variance.
    mixed = shown / 3 + 2 / 3 * variance * weights
    shown = mixed if sample.dependence.is_rowwise else np.maximum(shown, mixed)
    z = -ndtri(given.two_sided(scores := residual @ lines / np.sqrt(shown + 1e-300)) / 2 + 1e-300)
    z *= np.sign(scores)
    correlation = covariance / np.sqrt(np.outer(variance, variance))
    names = np.array([column.variable.name for column in columns])
    own = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}
    return {name: _jointly(z[j], correlation[np.ix_(j, j)]) for name, j in own.items()}


def _jointly(z: Floats, correlation: Floats) -> float:
    sizes, vectors = np.linalg.eigh(correlation)
    kept = sizes > 1e-3
    return float(chdtrc(max(kept.sum(), 1), np.sum((z @ vectors[:, kept]) ** 2 / sizes[kept])))
