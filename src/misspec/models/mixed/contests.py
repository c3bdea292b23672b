"""Score tests of what a mixed model assumes beside its mean."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from misspec.models.fit import Contest
from misspec.models.mixed.laplace import Laplace
from misspec.models.mixed.laws import Logit, NegativeBinomial, Poisson
from misspec.numerics.arrays import Floats, Ints, evenly_spaced
from misspec.numerics.randomness import stream

# With more rows, the approximation's own error could show.
ROWS, NODES = 5000, 21
MOST_VARIABLES, FEWEST_ZEROS = 20, 5
# Where a row's own effect takes more of it, the others cannot predict it.
MOST_LEVERAGE = 0.98


def law_contests(at: Laplace) -> Iterator[Contest]:
    """Each count is set against its law given all other rows, in which the index is normal."""
    law = at.law
    has_trials = isinstance(law, Logit) and law.weights.max() > 1
    if not (has_trials or isinstance(law, Poisson | NegativeBinomial)):
        return
    leverage = (at.variance * at.information).clip(max=MOST_LEVERAGE)
    variance, rows = at.variance / (1 - leverage), evenly_spaced(len(leverage), ROWS)
    centre = at.index + at.on_rows(at.skew) - variance * at.slopes.index
    points, masses = np.polynomial.hermite_e.hermegauss(NODES)
    own = type(law)(law.outcome[rows], law.weights[rows], law.dispersion)
    given = own.distribution(centre[rows] + np.sqrt(variance[rows]) * points[:, None])
    counts = np.round(own.outcome * own.unit)
    below, upto, zero = (masses @ given.cdf(k) / masses.sum() for k in (counts - 1, counts, 0))
    ranks = below + stream(0, "quantile residuals").random(len(counts)) * (upto - below)
    z, count = ndtri(ranks.clip(1e-7, 1 - 1e-7)), len(counts)
    if not law.dispersion_name and at.layout.levels < at.layout.rows:
        tails = chdtr(count - 1, total := count * z.var()), chdtrc(count - 1, total)
        yield Contest("dispersion", float(min(2 * min(tails), 1)), float(z.var()))
    if not has_trials and min(zero.sum(), count - zero.sum()) >= FEWEST_ZEROS:
        # The mean's score, and any dispersion's, take up what fitting has moved.
        fitted = np.column_stack([z, z**2 - 1][: 1 + bool(law.dispersion_name)])
        excess = (counts == 0) - zero
        left = excess - fitted @ np.linalg.lstsq(fitted, excess)[0]
        score = abs(left.sum()) / np.sqrt(left @ left)
        yield Contest("zeros", float(2 * ndtr(-score)), float(np.sum(counts == 0) / zero.sum()))


def slope_contests(at: Laplace, variables: dict[str, Floats]) -> Iterator[Contest]:
    """Whether the groups' own slopes vary more than their noise, within what their effects leave.
    The sum of their squared scores is taken as a scaled chi-square (Satterthwaite)."""
    spare = len(at.score) - at.variance @ at.information
    dispersion = max(float(np.sum(at.score**2 / at.information) / spare), 1.0)
    terms = at.layout.terms
    for grouping, codes in {term.grouping: term.codes for term in terms}.items():
        held = np.hstack([term.columns for term in terms if term.grouping == grouping])
        for name, values in list(variables.items())[:MOST_VARIABLES]:
            x = _within(values - values.mean(), held, codes, at.information)
            expected = np.bincount(codes, at.information * x**2) * dispersion
            if expected.sum() < 1e-6 * at.information @ (values - values.mean()) ** 2:
                continue
            scores = np.bincount(codes, at.score * x)
            shown = np.sum((scores - expected * scores.sum() / expected.sum()) ** 2)
            mean = expected.sum() - expected @ expected / expected.sum()
            fourth = np.sum((at.score * x) ** 4) - 3 * np.sum(
                (dispersion * at.information * x**2) ** 2
            )
            variance = 2 * expected @ expected + max(fourth, 0)
            pvalue = float(chdtrc(2 * mean**2 / variance, 2 * mean * shown / variance))
            spread = np.sqrt(max(shown - mean, 0) / (expected @ expected)) * dispersion
            yield Contest("slope", pvalue, float(spread), name, grouping)


def _within(values: Floats, columns: Floats, codes: Ints, weights: Floats) -> Floats:
    """What a weighted regression in each group leaves, by Gram and Schmidt."""
    left = [*columns.T, values]
    while len(left) > 1:
        first, *left = left
        norms = np.bincount(codes, weights * first**2)
        norms = np.where(norms > 1e-12 * norms.max(), norms, np.inf)
        left = [
            one - first * (np.bincount(codes, weights * first * one) / norms)[codes] for one in left
        ]
    return left[0]
