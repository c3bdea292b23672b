"""The short rule on a finding's variables that best says where the predictions fail.

Every possible rule has a prior, and the priors sum to less than 1. A rule's interval takes that
share of 5%, so all the intervals hold together, whichever rule the search picks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from math import comb
from typing import Any

import numpy as np

from misspec.diagnosis.findings import Subgroup
from misspec.diagnosis.means import Means
from misspec.diagnosis.terms.regressors import Columns, Regressor
from misspec.models.covariates import Variable
from misspec.models.fit import Fit
from misspec.numerics.arrays import Flags, Floats, Ints, Rows, places

TAIL = 0.025
# Rules of no condition, and of one to three, share the prior so.
DEPTH_PRIORS = (0.2, 0.4, 0.25, 0.15)
# Cuts lie at multiples of 2.5% of the rows, and at the extremes. Quartiles have most of the prior.
SHARES = np.array([0.005, 0.01, *np.arange(1, 40) / 40, 0.99, 0.995])
QUARTILE_PRIOR, SINGLE_LEVEL_PRIOR = 0.5, 0.8
CUT_ROWS, FEWEST_ROWS = 10_000, 5
# An error in more of the rows than this is no subgroup's.
LARGEST_SHARE = 0.9
# A condition says nothing if so many of the rows that meet the others meet it too.
IDLE_SHARE = 0.97


@dataclass(frozen=True)
class _Axis:
    """A variable in bins. A condition is a set of them."""

    variable: Variable
    bins: Ints
    cuts: Floats

    @classmethod
    def of(cls, variable: Variable) -> "_Axis":
        if variable.levels is not None:
            return cls(variable, variable.values, np.empty(0))
        x = Regressor.of(Variable("x", variable.values[:CUT_ROWS]))
        cuts = x.levels[:-1]
        if len(cuts) > len(SHARES):
            cuts = np.quantile(x.x, SHARES, method="lower")
            cuts = np.unique([x.rounded(cut) for cut in cuts] if np.any(x.x % 1) else cuts)
        return cls(variable, places(variable.values, cuts).astype(int), cuts)

    def bins_of(self, values: Floats) -> Ints:
        return values if self.variable.levels else places(values, self.cuts)

    @property
    def count(self) -> int:
        return len(self.variable.levels) if self.variable.levels else len(self.cuts) + 1

    def conditions(self, excess: Floats) -> tuple[Flags, Floats]:
        """Conditions × bins, and their priors. `excess` ranks a factor's levels."""
        count = self.count
        if self.variable.levels is None:
            below = np.tri(count - 1, count, dtype=bool)
            shares = np.bincount(self.bins[:CUT_ROWS], minlength=count).cumsum()[:-1]
            quartiles = np.abs(shares / shares.max(initial=1) - [[0.25], [0.5], [0.75]])
            prior = np.full(count - 1, (1 - QUARTILE_PRIOR) / max(count - 1, 1))
            np.add.at(prior, quartiles.argmin(axis=1) if count > 1 else [], QUARTILE_PRIOR / 3)
            return np.vstack([below, ~below]), np.tile(prior, 2) / 2
        ranks, sizes = np.argsort(np.argsort(excess)), np.arange(1, min(count, 6))
        sets = [side < size for size in sizes for side in (ranks, count - 1 - ranks)]
        shares = np.where(sizes == 1, SINGLE_LEVEL_PRIOR, (1 - SINGLE_LEVEL_PRIOR) / len(sizes))
        return np.array(sets), (shares / [comb(count, size) for size in sizes]).repeat(2)

    def condition(self, chosen: Flags) -> tuple[str, Any]:
        if (levels := self.variable.levels) is not None:
            return "is", [level for level, is_in in zip(levels, chosen, strict=True) if is_in]
        # Adding zero keeps a cut from printing as -0.
        cut = float(self.cuts[np.flatnonzero(np.diff(chosen))[0]]) + 0.0
        return "<=" if chosen[0] else ">", cut


def _in_words(name: str, condition: tuple[str, Any]) -> str:
    sign, given = condition
    if sign == "is":
        return f"`{name}` is {' or '.join(given)}"
    # A year takes no comma.
    return f"`{name}` {sign.replace('<=', '≤')} {given:{',' * (abs(given) >= 10_000)}.10g}"


@dataclass(frozen=True)
class Rule:
    subgroup: Subgroup
    is_inside: Callable[[Columns], Flags]
    chi_square: float
    names: list[str]
    # Each is "is" and some levels, or a comparison and a cut.
    conditions: list[tuple[str, Any]]
    prior: float


class SubgroupFinder:
    def __init__(self, fit: Fit, rows: Rows) -> None:
        """The rule is chosen on these `rows`, and measured on all."""
        self.fit, self.rows, self.means = fit, rows, Means(fit)
        self.variables = {variable.name: variable for variable in fit.sample.covariates.variables}

    def overall(self) -> Subgroup:
        return self._measured(
            "all rows", np.ones(len(self.fit.sample), dtype=bool), DEPTH_PRIORS[0]
        )

    def on(self, names: list[str]) -> Rule | None:
        if not 0 < len(names) < len(DEPTH_PRIORS) or not set(names) <= self.variables.keys():
            return None
        own = [self.variables[name] for name in names]
        axes = [_Axis.of(Variable(v.name, v.values[self.rows], v.levels)) for v in own]
        if min(axis.count for axis in axes) < 2:
            return None
        means, rows = self.means, self.rows
        weights = means.weights
        sums = weights * means.residual, weights**2 * means.noise, weights > 0, weights
        cells = np.array([axis.bins for axis in axes])
        tallies = np.array([values[rows] for values in sums])
        if len(rows_of := cells.T) > CUT_ROWS:
            keys = np.ravel_multi_index(tuple(cells), [axis.count for axis in axes])
            _, first, key = np.unique(keys, return_index=True, return_inverse=True)
            cells, tallies = rows_of[first].T, np.array([np.bincount(key, t) for t in tallies])
        merit, chosen, prior = max(_climbs(axes, cells, tallies), key=lambda found: found[0])
        if not np.isfinite(merit):
            return None
        met = np.array([c[axis.bins] for c, axis in zip(chosen, axes, strict=True)])
        for j in range(len(names) if len(names) > 1 else 0):
            if met[j, np.delete(met, j, axis=0).all(axis=0)].mean() > IDLE_SHARE:
                return self.on(names[:j] + names[j + 1 :])

        def is_inside(columns: Columns) -> Flags:
            pairs = zip(chosen, axes, strict=True)
            return reduce(
                np.logical_and, (c[a.bins_of(columns[a.variable.name])] for c, a in pairs)
            )

        conditions = [axis.condition(c) for axis, c in zip(axes, chosen, strict=True)]
        rule = " and ".join(map(_in_words, names, conditions))
        prior *= DEPTH_PRIORS[len(names)] / comb(len(self.variables), len(names))
        inside = is_inside({v.name: v.values for v in own})
        chi_square = _chi_square(np.array(sums) @ inside, np.sum(sums, axis=1))
        measured = self._measured(rule, inside, prior)
        return Rule(measured, is_inside, float(chi_square), names, conditions, prior)

    def _measured(self, rule: str, inside: Flags, prior: float) -> Subgroup:
        tail = TAIL * prior * self.fit.equation.weight
        return Subgroup(rule, int(inside.sum()), *self.means.of(inside, tail))


def _climbs(
    axes: list[_Axis], cells: Ints, tallies: Floats
) -> Iterator[tuple[float, list[Flags], float]]:
    """From each corner, move one condition at a time to the most evidence for its prior."""
    whole = tallies.sum(axis=1)
    for corner in np.ndindex((2,) * len(axes)):
        chosen, priors, merit = [], [1.0] * len(axes), -np.inf
        for axis, side in zip(axes, corner, strict=True):
            is_low = np.arange(axis.count) < axis.count / 2
            chosen.append(np.ones(axis.count, bool) if axis.variable.levels else is_low == side)
        factors_first = sorted(range(len(axes)), key=lambda j: axes[j].variable.levels is None)
        for j in factors_first * min(len(axes), 2):
            others = np.ones(cells.shape[1], dtype=bool)
            for k in set(range(len(axes))) - {j}:
                others &= chosen[k][cells[k]]
            by_bin = np.array(
                [np.bincount(cells[j][others], t[others], axes[j].count) for t in tallies]
            )
            sets, prior = axes[j].conditions(by_bin[0] / np.sqrt(by_bin[1] + 1e-300))
            inside = by_bin @ sets.T
            is_sized = (inside[2] >= FEWEST_ROWS) & (inside[2] <= LARGEST_SHARE * whole[2])
            merits = _chi_square(inside, whole) + 2 * np.log(prior)
            best = np.where(is_sized, merits, -np.inf).argmax()
            chosen[j], priors[j] = sets[best], float(prior[best])
            merit = merits[best] + 2 * np.log(np.prod(priors) / priors[j])
            merit = merit if is_sized[best] else -np.inf
        yield merit, chosen, float(np.prod(priors))


def _chi_square(inside: Floats, whole: Floats) -> Floats:
    """A subgroup's error must be clear, and clearly larger than the other rows'. Each argument has
    the sums of the errors, of their variances, of the rows and of the weights."""
    share = inside[3] / whole[3]
    contrast = inside[0] - share * whole[0]
    variance = (1 - share) ** 2 * inside[1] + share**2 * (whole[1] - inside[1])
    least = np.minimum(inside[0] ** 2 / (inside[1] + 1e-300), contrast**2 / (variance + 1e-300))
    return least * (contrast * inside[0] > 0)
