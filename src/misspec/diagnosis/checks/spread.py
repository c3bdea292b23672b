"""Whether the residuals' spread varies with the covariates."""

import numpy as np
import pandas as pd

from misspec.diagnosis.checks.residuals import ADVISED_PVALUE, Residuals
from misspec.diagnosis.findings import Check
from misspec.models.covariates import Variable
from misspec.numerics.arrays import Floats, Ints, blocks, recode
from misspec.numerics.effects import Effects
from misspec.numerics.projection import MAX_LEVERAGE, scale_rows
from misspec.numerics.threads import thread_map

# A residual's size levels off at this many mean sizes, so that no tail decides the check.
LEVEL_OFF = 2.0
# A smaller ratio of spreads moves no standard error by much.
NOTABLE_RATIO = 1.15
POSITIONS = 12
# So many directions × rows go to a thread at a time.
BLOCK_CELLS = 2**19


def check_spread(given: Residuals) -> Check | None:
    """Weights may be of precision or of sampling, so the spread must vary on either reading."""
    if given.law not in ("normal", "gamma") or not len(given.directions[1]):
        return None
    root = given.fit.sample.root_weights
    pearson = given.projection.of_residual(scale_rows(given.fit.moments.residual, given.factor))
    clear = _clear_of_position(given)
    readings = [_scores(given, clear, pearson, None)]
    if root is not None:
        readings.append(_scores(given, clear, pearson, root))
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
    advice = f"This test allows for that, and so do {given.fit.sample.dependence.robust_errors}."
    variable = names[place] if pvalue <= ADVISED_PVALUE else None
    return Check(pvalue, ratio, summary, variable, advice if is_found else "")


def _clear_of_position(given: Residuals) -> Floats:
    """Removing a unit's mean from persistent errors leaves them widest at its first and last
    periods, by an amount that depends on its length. So only like positions are compared."""
    sample, effects, directions = given.fit.sample, given.fit.moments.effects, given.directions[1]
    if effects is None or sample.dependence.is_rowwise:
        return directions
    unit, *others = sorted(map(recode, effects.T), key=lambda codes: -codes.max())
    clocks = (v.values for v in sample.covariates.variables if _is_clock(v, unit, sample.time))
    position = pd.Series(next(clocks, sample.row)).groupby(unit).rank(method="first").to_numpy(int)
    length = np.bincount(unit)[unit]
    # The profile is smooth, so long units need no cell for each period.
    cell = recode(
        np.log2(length * length).astype(int) * POSITIONS + (position - 1) * POSITIONS // length
    )
    factors = sorted([cell, *others], key=lambda codes: -codes.max())
    return Effects(factors, np.ones(len(unit))).outside(directions.T.copy()).T


def _is_clock(variable: Variable, unit: Ints, time: str | None) -> bool:
    """Whether it is time, or else steps evenly within the units, as age and experience do."""
    if time or variable.levels is not None:
        return variable.name == time
    order = np.lexsort((variable.values, unit))
    steps = np.diff(variable.values[order])[np.diff(unit[order]) == 0]
    return bool(np.mean(np.isclose(steps, np.median(steps)) & (steps > 0)) > 0.7)


def _scores(
    given: Residuals, directions: Floats, pearson: Floats, root: Floats | None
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

    def variance_along(some: Floats) -> Floats:
        pulls = some * undo
        pulls = slope * (pulls - given.projection.of_direction(pulls.T).T)
        variance = given.variance(some * size - pulls * pearson)
        if not given.fit.sample.dependence.is_rowwise:
            return variance
        # Under the null hypothesis every row has the same moments. A third from the terms
        # themselves cancels their skewness, as in the adaptive test.
        through = pulls / undo
        pooled = (
            np.vecdot(some, some) * np.mean(size**2)
            - 2 * np.vecdot(some, through) * np.mean(size * u)
            + np.vecdot(through, through) * np.mean(u**2)
        )
        return variance / 3 + 2 / 3 * pooled

    parts = (directions[some] for some in blocks(len(directions), BLOCK_CELLS // len(u)))
    variance = np.concatenate(thread_map(variance_along, parts))
    return directions @ size / np.sqrt(variance + 1e-300), u
