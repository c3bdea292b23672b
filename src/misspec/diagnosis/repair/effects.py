"""Average partial effects on the outcome's own scale, before and after a repair."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from misspec.diagnosis.pieces import Piece
from misspec.diagnosis.repair.drafts import MOST_PRODUCT_COLUMNS, Draft, Scale
from misspec.diagnosis.repair.fits import Fitted
from misspec.diagnosis.repair.problem import DESIGN, Problem, Values
from misspec.diagnosis.repair.screening import Screen
from misspec.intake.formula.new_rows import DAY
from misspec.numerics.arrays import Floats, blocks, evenly_spaced

# Effects are averaged over at most this many rows, moved in tables of this many cells.
MOST_ROWS, TABLE_CELLS = 10_000, 10_000_000
# In standard deviations, either way: for a slope, and across a jump.
SMALL_MOVE, LARGE_MOVE = 1e-4, 0.1
MOST_LEVELS = 12
# A term joins the wider model if it could move an effect by this many standard errors, or if its
# chi-square exceeds its columns by this much.
COULD_MOVE, PREDICTS = 0.45, 7
ROWS_PER_COLUMN, MOST_COLUMNS = 8, 60


@dataclass(frozen=True)
class Contrast:
    """Each row's variable goes from `low` to `high`, which lie `width` apart."""

    label: str
    name: str
    low: Any
    high: Any
    width: Any
    # A typical change in the variable, by which effects can be compared.
    spread: float


@dataclass(frozen=True)
class Estimate:
    """Contrasts × rows: each averaged row's own effect, and every row's part in the error."""

    by_row: Floats
    average: Floats
    # The average's error is `weights @ residual`, beside that of averaging.
    weights: Floats
    error: Floats


class EffectFinder:
    def __init__(self, problem: Problem, final: Fitted) -> None:
        self.problem, self.final, self.sample = problem, final, final.sample
        self.some = evenly_spaced(len(self.sample), MOST_ROWS)
        self.table = problem.designer.table.iloc[problem.rows[self.some]].reset_index(drop=True)
        self.mass = self.sample.weights[self.some] / self.sample.weights[self.some].sum()
        self.contrasts = [c for name in problem.subjects for c in self._contrasts(name)]
        size = TABLE_CELLS // (2 * len(self.table) * (self.sample.values[DESIGN].shape[1] + 20))
        self._groups = [self.contrasts[part] for part in blocks(len(self.contrasts), size)]
        self._kept = self._moved(self.contrasts) if len(self._groups) == 1 else None

    def interval(self, after: Estimate, names: list[str]) -> tuple[Floats, Floats]:
        """It holds the repaired model's own interval, and that of a wider model. The search may
        have missed a term, or kept a rough one, and the wider model has those that would matter."""
        final = self.final
        scale = final.draft.scale
        if scale.is_logged:
            # The mean itself, which a logged outcome gives only under even noise.
            scale = Scale("poisson" if self.sample.factors else "gamma")
        wider = final.fitter.fit(Draft(scale, final.draft.changes), self._doubts(after, names))
        estimates = [after, self.estimate(wider)] if wider.converged else [after]
        rows, dependence = len(self.sample), self.sample.dependence
        quantile = stdtrit(min(dependence.degrees, max(rows - len(wider.theta), 1)), 0.975)
        low, high = ([e.average + sign * quantile * e.error for e in estimates] for sign in (-1, 1))
        return np.nanmin(low, axis=0), np.nanmax(high, axis=0)

    def estimate(self, fitted: Fitted) -> Estimate:
        found = [pair for group in self._groups for pair in self._differences(fitted, group)]
        by_row, gradient = map(np.array, zip(*found, strict=True))
        average, sample, mean = by_row @ self.mass, self.sample, fitted.mean_at(fitted.index)
        # With a smearing factor or absorbed effects, the means are tied to the outcomes' total.
        is_tied = fitted.draft.scale.is_logged or bool(sample.factors and not fitted.is_linear)
        share = sample.weights / (sample.weights @ mean) if is_tied else np.zeros(len(sample))
        gradient -= np.outer(average, (share * mean) @ fitted.matrix)
        weights = gradient @ fitted.transform @ fitted.projection.basis.T
        residual, dependence = fitted.residual, sample.dependence
        if dependence.is_rowwise:
            residual = residual / (1 - fitted.projection.leverage.clip(max=0.9))
        terms = weights * residual + np.outer(average, share * (sample.outcome - mean))
        terms[:, self.some] += (by_row - average[:, None]) * self.mass
        pieces = dependence.pieces(np.ones(len(sample)))
        units, spare = dependence.n_units, max(len(sample) - len(fitted.theta), 1)
        variance = pieces.variance((pieces.matrix @ terms.T).T)
        variance *= 1 if dependence.is_rowwise else units / (units - 1) * len(sample) / spare
        return Estimate(by_row, average, weights, np.sqrt(variance))

    def _differences(
        self, fitted: Fitted, group: list[Contrast]
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each contrast: each row's effect, and the gradient of their average in θ."""
        matrix = fitted.layout.on(self._kept or self._moved(group))
        matrix = matrix.reshape(len(group), 2, len(self.table), -1)
        # The offset and the fixed effects stay as they are.
        rest = (fitted.index - fitted.matrix @ fitted.theta)[self.some]
        for contrast, ends in zip(group, matrix, strict=True):
            index = ends @ fitted.theta + rest
            mean = fitted.mean_at(index)
            slope = (
                mean if fitted.draft.scale.is_logged else fitted.family.link.inverse_deriv(index)
            )
            low, high = (
                (s * self.mass / contrast.width) @ end for s, end in zip(slope, ends, strict=True)
            )
            yield (mean[1] - mean[0]) / contrast.width, high - low

    def _moved(self, group: list[Contrast]) -> Values:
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

    def _contrasts(self, name: str) -> Iterator[Contrast]:
        problem, own = self.problem, self.table[name]
        variable, column = problem.variables[name], problem.designer.table[name]
        levels, first, counts = np.unique(variable.values, return_index=True, return_counts=True)
        if variable.levels is not None or len(levels) == 2:
            commonest = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
            shown = column.iloc[first[commonest]].reset_index(drop=True)
            shown = shown.sort_values(key=None if shown.dtype != object else lambda s: s.map(str))
            base, *others = (shown.iloc[[j] * len(own)] for j in range(len(shown)))
            width = float(np.ptp(levels)) if variable.levels is None else 1.0
            for other in others:
                label = name if len(levels) == 2 else f"{name}[{other.iloc[0]}]"
                yield Contrast(label, name, base, other, width, width)
            return
        x, spread = problem.designer.numbers(self.table, name), float(variable.values.std())
        if self._jumps(name):
            places = np.searchsorted(levels, x)
            below = np.minimum(places - 1, np.searchsorted(levels, x - LARGE_MOVE * spread))
            above = np.maximum(places + 1, np.searchsorted(levels, x + LARGE_MOVE * spread) - 1)
            low, high = (levels[end.clip(0, len(levels) - 1)] for end in (below, above))
        else:
            move = SMALL_MOVE * (np.minimum(spread, x) if levels[0] > 0 else spread)
            low, high = ((x + sign * move).clip(levels[0], levels[-1]) for sign in (-1, 1))
        is_date = own.dtype.kind in "mM"
        start, end = (
            column.min() + pd.Series(e) * DAY if is_date else pd.Series(e) for e in (low, high)
        )
        yield Contrast(name, name, start, end, high - low, spread)

    def _jumps(self, name: str) -> bool:
        """Whether either model has a step in the variable, which a slope would miss."""
        designer, draft = self.problem.designer, self.final.draft
        own = (j for term in designer.terms if term.variables == [name] for j in term.columns)
        is_stepped = any(len(np.unique(designer.matrix[:5000, j])) <= 2 for j in own)
        return is_stepped or draft.has("step", name) or draft.has("factor", name)

    def _doubts(self, after: Estimate, names: list[str]) -> list[Piece]:
        screen, found = Screen(self.final), []
        lengths = np.linalg.norm(after.weights, axis=1) + 1e-300
        for piece, own in self._flexible(names):
            if (promise := screen.promise([piece])) is None:
                continue
            # Without the piece, an effect is off by this many standard errors for each of its own.
            pull = np.linalg.norm(after.weights @ promise.columns.T @ promise.transform, axis=1)
            others = [contrast.name not in own for contrast in self.contrasts]
            width = promise.transform.shape[1]
            reach = (pull / lengths)[others].max(initial=0) * (2 + np.sqrt(promise.gain))
            if (doubt := max(reach / COULD_MOVE, (promise.gain - width) / PREDICTS)) > 1:
                found.append((doubt, width, piece))
        outcome = self.sample.outcome
        events = min(np.sum(outcome > outcome.min()), np.sum(outcome < outcome.max()))
        room = min(events / ROWS_PER_COLUMN, MOST_COLUMNS)
        chosen: list[Piece] = []
        for _, width, piece in sorted(found, key=lambda entry: -entry[0]):
            if width <= room:
                room, chosen = room - width, [*chosen, piece]
        return chosen

    def _flexible(self, names: list[str]) -> Iterator[tuple[Piece, tuple[str, ...]]]:
        drafting, draft = self.final.fitter.drafting, self.final.draft
        degrees = int(np.clip(len(self.sample) ** 0.3, 3, 10))
        for name in names:
            if (form := drafting.form(draft, name)).is_measured:
                yield form.power(2), (name,)
                yield form.spline(min(degrees, len(form.levels) - 1)), (name,)
        for pair in combinations(names, 2):
            one, other = (drafting.line(draft, name) for name in pair)
            widths = [self.final.fitter.columns(line).shape[1] for line in (one, other)]
            if widths[0] * widths[1] <= MOST_PRODUCT_COLUMNS:
                yield one * other, pair
