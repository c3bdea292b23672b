"""The changes in each variable whose effects are reported, and the rows they are averaged over."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.diagnosis.findings import TREATED
from misspec.errors import InputError
from misspec.formula_code import filled, quoted
from misspec.intake.columns import with_columns
from misspec.intake.formula.new_rows import DAY
from misspec.models.covariates import Covariates
from misspec.numerics.arrays import Flags, Floats, evenly_spaced
from misspec.repairs.aliasing import Aliasing
from misspec.repairs.fits import CandidateFit
from misspec.repairs.overlap import FEWEST_ROWS, comparable_rows
from misspec.repairs.problem import DESIGN, Values

# Effects are averaged over at most this many rows, and steps are sought in this many.
MOST_ROWS, PROBED_ROWS = 10_000, 1000
# A variable moves so many standard deviations either way, for a slope and across a jump.
SMALL_MOVE, LARGE_MOVE = 1e-4, 0.1
MOST_LEVELS = 12


@dataclass(frozen=True)
class Contrast:
    """Each row's variable goes from `low` to `high`, which lie `width` apart."""

    label: str
    name: str
    low: Any
    high: Any
    width: Any
    # Effects are compared over this typical change in the variable.
    spread: float
    # It is averaged over these rows, which are this share of those that it could be.
    rows: Flags = field(repr=False)
    overlap: float = 1.0
    is_on_treated: bool = False
    # A factor's levels are compared with this one.
    base: str = ""

    @property
    def key(self) -> str:
        return self.label + TREATED * self.is_on_treated


class Contrasts:
    def __init__(self, final: CandidateFit) -> None:
        self.final, self.problem, fitter = final, final.fitter.problem, final.fitter
        self.some = evenly_spaced(len(fitter.sample), MOST_ROWS)
        self.rows = fitter.rows[self.some]
        self.table = self.problem.designer.table.iloc[self.rows].reset_index(drop=True)
        self.weights = fitter.weights[self.some]
        # The data give no effect of these, for these reasons.
        self.withheld: dict[str, str] = {}
        self.all = [c for name in self.problem.reported for c in self._of(name)]
        if self.all and (aliasing := Aliasing(fitter)).is_dropped.any():
            self.all = [kept for c in self.all for kept in self._if_estimable(c, aliasing)]

    def moved(self, group: list[Contrast]) -> Values:
        """The rows at each contrast's low end, and then at its high one."""
        rows, problem = len(self.table), self.problem
        table = self.table.iloc[np.tile(np.arange(rows), 2 * len(group))].reset_index(drop=True)
        for name in dict.fromkeys(contrast.name for contrast in group):
            own = self.table[name]
            ends = ((c.low, c.high) if c.name == name else (own, own) for c in group)
            table[name] = pd.concat([end for pair in ends for end in pair], ignore_index=True)
        for name, origin in problem.origins.items():
            bases = {base: problem.designer.numbers(table, base) for base in origin.bases}
            table[name] = origin.values(bases)
        return problem.values_on(table)

    def _if_estimable(self, contrast: Contrast, aliasing: Aliasing) -> Iterator[Contrast]:
        """On the rows where it is. An empty cell of two factors leaves the others to compare."""
        low, high = np.split(self.moved([contrast])[DESIGN], 2)
        changes = (high - low) * np.reshape(contrast.spread / contrast.width, (-1, 1))
        rows = contrast.rows & aliasing.is_estimable(changes)
        if rows.sum() >= min(FEWEST_ROWS, contrast.rows.sum()):
            share = float(np.average(rows[contrast.rows], weights=self.weights[contrast.rows]))
            yield replace(contrast, rows=rows, overlap=contrast.overlap * share)
        elif not contrast.is_on_treated:
            others = "the fixed effects and " * bool(self.final.fitter.effects)
            self.withheld[contrast.label] = f"it is collinear with {others}other terms"

    def _of(self, name: str) -> Iterator[Contrast]:
        variable = self.problem.variables[name]
        levels = np.unique(variable.values)
        if filled("strata({})", quoted(name)) in (s.code for s in self.final.candidate.strata):
            self.withheld[name] = "each of its levels now has a baseline hazard of its own"
        elif variable.levels is not None or len(levels) == 2:
            yield from self._between_levels(name)
        elif not self._is_absorbed(name, variable.values):
            yield self._slope(name, levels, self._jumps(name, levels))

    def _is_absorbed(self, label: str, values: Floats) -> bool:
        if (effects := self.final.fitter.effects) is None:
            return False
        own = values[self.final.fitter.rows].astype(float)
        if is_absorbed := not effects.outside(((own - own.mean()) * effects.root)[:, None]).any():
            self.withheld[label] = "the fixed effects absorb it"
        return is_absorbed

    def _between_levels(self, name: str) -> Iterator[Contrast]:
        variable, column = self.problem.variables[name], self.problem.designer.table[name]
        levels, first, counts = np.unique(variable.values, return_index=True, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
        shown = column.iloc[first[commonest]].reset_index(drop=True)
        shown = shown.sort_values(key=None if shown.dtype != object else lambda s: s.map(str))
        codes, values = levels[commonest][shown.index], variable.values[self.rows]
        width = float(np.ptp(levels)) if variable.levels is None else 1.0
        free = (self.problem.variables[other] for other in self.problem.reported if other != name)
        others = Covariates(tuple(free)).take(self.rows)
        for place in range(1, len(shown)):
            label = name if len(levels) == 2 else f"{name}[{shown.iloc[place]}]"
            if self._is_absorbed(label, variable.values == codes[place]):
                continue
            is_high = values == codes[place]
            rows = comparable_rows(others, values == codes[0], is_high, self.weights)
            if rows.sum() < min(FEWEST_ROWS, len(rows)):
                self.withheld[label] = (
                    "the other variables all but determine it, so no rows overlap"
                )
                continue
            low, high = (shown.iloc[[j] * len(values)] for j in (0, place))
            share = float(np.average(rows, weights=self.weights))
            base = str(shown.iloc[0]) if variable.levels else ""
            yield (
                contrast := Contrast(label, name, low, high, width, width, rows, share, base=base)
            )
            if len(levels) == 2 and (treated := rows & is_high).any():
                share = float(np.average(rows[is_high], weights=self.weights[is_high]))
                yield replace(contrast, rows=treated, overlap=share, is_on_treated=True)

    def _slope(self, name: str, levels: Floats, jumps: bool) -> Contrast:
        designer, own = self.problem.designer, self.table[name]
        x, spread = (
            designer.numbers(self.table, name),
            float(self.problem.variables[name].values.std()),
        )
        if jumps:
            places = np.searchsorted(levels, x)
            below = np.minimum(places - 1, np.searchsorted(levels, x - LARGE_MOVE * spread))
            above = np.maximum(places + 1, np.searchsorted(levels, x + LARGE_MOVE * spread) - 1)
            low, high = (levels[end.clip(0, len(levels) - 1)] for end in (below, above))
        else:
            move = SMALL_MOVE * (np.minimum(spread, x) if levels[0] > 0 else spread)
            low, high = ((x + sign * move).clip(levels[0], levels[-1]) for sign in (-1, 1))
        first, is_date = designer.table[name].min(), own.dtype.kind in "mM"
        start, end = (first + pd.Series(e) * DAY if is_date else pd.Series(e) for e in (low, high))
        return Contrast(name, name, start, end, high - low, spread, np.ones(len(x), dtype=bool))

    def _jumps(self, name: str, levels: Floats) -> bool:
        """Whether either model has steps in the variable, which a slope would miss or magnify."""
        designer, candidate = self.problem.designer, self.final.candidate
        if candidate.has("step", name) or candidate.has("factor", name):
            return True
        terms = [term for term in designer.terms if name in term.variables]
        if all(name in term.code.split(":") and term.code.count(name) == 1 for term in terms):
            return False
        if designer.is_summarized(name):
            return True
        some, columns = (
            evenly_spaced(len(self.table), PROBED_ROWS),
            [j for t in terms for j in t.columns],
        )

        def change(jumps: bool) -> Floats:
            contrast, table = self._slope(name, levels, jumps), self.table.iloc[some]
            ends = (
                with_columns(table, {name: e.iloc[some].array})
                for e in (contrast.low, contrast.high)
            )
            low, high = (designer.design(end)[:, columns] for end in ends)
            return np.abs(high - low)

        try:
            small, large = change(False), change(True)
        except InputError:
            # A slight move has left the values that a factor knows.
            return True
        return bool(np.any(np.sum(large * (small == 0), axis=0) > 0.4 * large.sum(axis=0)))
