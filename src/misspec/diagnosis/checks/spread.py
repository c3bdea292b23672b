"""Whether the residuals' spread varies with the covariates."""

import numpy as np

from misspec.diagnosis.checks.residuals import ADVISED_PVALUE, Residuals
from misspec.diagnosis.findings import Check
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import MAX_LEVERAGE, Projection, scale_rows

# A residual's size levels off at this many mean sizes, so that no tail decides the check.
LEVEL_OFF = 2.0
# A smaller ratio of spreads moves no standard error by much.
NOTABLE_RATIO = 1.15


def check_spread(given: Residuals) -> Check | None:
    """Weights may be of precision or of sampling, so the spread must vary on either reading."""
    if given.law not in ("normal", "gamma") or not len(given.directions[1]):
        return None
    root = given.fit.sample.root_weights
    pearson = given.projection.of_residual(scale_rows(given.fit.moments.residual, given.factor))
    readings = [_scores(given, pearson, given.projection, None)]
    if root is not None:
        readings.append(_scores(given, pearson, given.projection, root))
    z, residual = max(readings, key=lambda reading: given.strongest(reading[0])[0])
    (pvalue, place), (names, directions) = given.strongest(z), given.directions
    along = directions[place] * (np.sign(z[place]) or 1)
    low, high = np.quantile(along, [1 / 3, 2 / 3])
    narrow, wide = along <= low, along >= high
    if not low < high:
        narrow, wide = along <= along.mean(), along > along.mean()
    ratio = float(np.abs(residual[wide]).mean() / (np.abs(residual[narrow]).mean() + 1e-300))
    where = "the fitted value" if names[place] is None else f"`{names[place]}`"
    summary = f"The residuals are {ratio:.2f} times as wide in one part of {where} as in another."
    is_found = pvalue <= ADVISED_PVALUE and ratio >= NOTABLE_RATIO
    advice = "Use robust standard errors. This test allows for uneven spread already."
    variable = names[place] if pvalue <= ADVISED_PVALUE else None
    return Check(pvalue, ratio, summary, variable, advice if is_found else "")


def _scores(
    given: Residuals, pearson: Floats, projection: Projection, root: Floats | None
) -> tuple[Floats, Floats]:
    """Each direction's score, and the residuals whose sizes were compared.

    With skewed errors, an error in θ shifts the sizes too. Its share of each score is taken off
    the score's terms, which leaves the sum as it is and corrects the variance.
    """
    undo = (1 if root is None else 1 / root) / np.sqrt(1 - given.leverage)
    undo = undo / (LEVEL_OFF * np.abs(pearson * undo).mean())
    u, is_free = pearson * undo, given.leverage < MAX_LEVERAGE
    size, slope = u**2 / (1 + u**2), np.mean(2 * u / (1 + u**2) ** 2)
    size = (size - size[is_free].mean()) * is_free
    directions = given.directions[1]
    pulls = directions * undo
    pulls = slope * (pulls - projection.of_direction(pulls.T).T)
    variance = given.variance(directions * size - pulls * pearson)
    if given.fit.sample.dependence.is_rowwise:
        # Under the null hypothesis every row has the same moments. A third from the terms
        # themselves cancels their skewness, as in the adaptive test.
        through = pulls / undo
        pooled = (
            np.vecdot(directions, directions) * np.mean(size**2)
            - 2 * np.vecdot(directions, through) * np.mean(size * u)
            + np.vecdot(through, through) * np.mean(u**2)
        )
        variance = variance / 3 + 2 / 3 * pooled
    return directions @ size / np.sqrt(variance + 1e-300), u
