"""A term to add for a finding: the simplest one that is new to the model and meets the misfit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from operator import mul

import numpy as np

from misspec.diagnosis.pieces import Piece, Pieces
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import ALL_ROWS, Floats, take
from misspec.numerics.projection import orthonormalize, scale_rows

# Enough to tell shapes apart; the finding itself rests on all rows.
ROWS = slice(-20_000, None)
# A column must gain this much chi-square, and this share of the best term's.
COLUMN_COST, COLUMN_SHARE = 4.0, 0.01
# Through a link, gains hold to first order only, and a right term seems to leave something over.
COLUMN_SHARE_WITH_LINK = 0.05
# A variable that the model lacks enters as it is, if that has this share of the best gain.
OMITTED_SHARE = 0.7
# A place that was searched for, such as a knot, costs as much as this many columns.
SEARCHED = 1.2
# A piece with less of its squared norm outside the model is not new to it.
NEW_SHARE = 1e-7
SPLINE_KNOTS = (2, 3, 5, 8, 12, 18)
# In radians per standard deviation.
WAVE_RATES = np.arange(2.5, 12, 0.125)
MOST_LEVELS, MOST_INDEX_TERMS = 40, 5
Candidate = tuple[list[Piece], float]


@dataclass(frozen=True)
class Judged:
    pieces: list[Piece]
    gain: float
    cost: float


class TermFinder:
    def __init__(self, working: Working) -> None:
        fit = working.fit
        # Only on all rows does an equation's projection remove the model's own terms.
        rows = ALL_ROWS if fit.moments.is_partial else ROWS
        self.scale = take(working.scale, rows)
        self.projection = fit.moments.projection(working.factor, rows)
        residual = self.projection.of_residual(working.scaled_residual[rows])
        self.residual = residual / np.sqrt(np.mean(residual**2))
        self.variables = {v.name: Pieces(v) for v in fit.sample.covariates.take(rows).variables}
        self.column_share = COLUMN_SHARE if fit.moments.slope is None else COLUMN_SHARE_WITH_LINK
        self.index = take(fit.moments.index, rows)

    def term(self, names: list[str], with_index: bool = False) -> str | None:
        """In these variables, or their product with the index; with none, in the index alone."""
        chosen = [self.variables[name] for name in names]
        if not all(pieces.code and np.ptp(pieces.x) for pieces in chosen):
            return None
        if with_index:
            candidates = self._with_index(chosen)
        else:
            candidates = self._alone(chosen[0]) if len(chosen) == 1 else self._crossed(chosen)
        judged = [
            found for pieces, cost in candidates if (found := self._judge(pieces, cost)).pieces
        ]
        if not judged:
            return None
        most = max(found.gain for found in judged)
        line = self._judge([chosen[0].line()]) if len(chosen) == 1 and not with_index else None
        if line and line.pieces and line.gain >= OMITTED_SHARE * most:
            return line.pieces[0].text
        price = max(COLUMN_COST * (1 - most / len(self.residual)), self.column_share * most)
        best = max(judged, key=lambda found: found.gain - price * found.cost)
        return " + ".join(piece.text for piece in best.pieces)

    def _projected(self, values: Floats) -> Floats:
        return self.projection.of_direction(scale_rows(values, self.scale))

    def _judge(self, pieces: list[Piece], cost: float = 0) -> Judged:
        kept, basis = [], np.empty((len(self.residual), 0))
        for piece in pieces:
            fresh = self._projected(piece.values)
            fresh -= basis @ (basis.T @ fresh)
            is_new = np.sum(fresh**2, axis=0) > NEW_SHARE * np.sum(
                scale_rows(piece.values, self.scale) ** 2, axis=0
            )
            if is_new.any():
                kept.append(piece)
                basis = np.column_stack([basis, orthonormalize(fresh[:, is_new])[0]])
        return Judged(kept, float(np.sum((self.residual @ basis) ** 2)), basis.shape[1] + cost)

    def _best(self, pieces: list[Piece]) -> Piece:
        """Of pieces with one column each."""
        values = self._projected(np.hstack([piece.values for piece in pieces]))
        norms = np.sum(values**2, axis=0)
        return pieces[
            int(np.argmax((self.residual @ values) ** 2 / (norms + 1e-9 * norms.max() + 1e-300)))
        ]

    def _alone(self, one: Pieces) -> Iterator[Candidate]:
        line = [one.line()]
        yield line, 0
        if not one.is_measured:
            return
        yield [*line, one.power(2)], 0
        yield [*line, one.power(2), one.power(3)], 0
        if log := one.log():
            yield [log], 0.2
            yield [log, Piece(f"I({log.text}**2)", log.values**2)], 0.2
        yield [*line, self._best([one.hinge(cut) for cut in _cuts(one.x, 19)])], SEARCHED
        yield [*line, self._best([one.step(cut) for cut in _cuts(one.x, 99)])], SEARCHED
        distinct = len(np.unique(one.x))
        for knots in (knots for knots in SPLINE_KNOTS if knots + 2 < distinct):
            yield [*line, *one.spline(knots)], 0.5
        if distinct > MOST_LEVELS:
            waves = [one.wave(rate / one.x.std()) for rate in WAVE_RATES]
            gains = (
                self.residual @ self._projected(np.hstack([p.values for w in waves for p in w]))
            ) ** 2
            yield [*line, *waves[int(gains.reshape(-1, 2).sum(axis=1).argmax())]], 2 * SEARCHED
        if distinct <= min(MOST_LEVELS, len(one.x) / 10) and one.variable.code is None:
            yield [one.factor()], 0

    def _crossed(self, chosen: list[Pieces]) -> Iterator[Candidate]:
        lines = [one.line() for one in chosen]
        yield _with_margins(lines), 0
        steps = self._best_steps(chosen)
        yield [reduce(mul, steps)], SEARCHED * len(chosen)
        yield _with_margins(steps), SEARCHED * len(chosen)
        if len(chosen) > 2:
            return
        forms: list[list[tuple[list[Piece], float]]] = [[([line], 0)] for line in lines]
        for one, line, step, options in zip(chosen, lines, steps, forms, strict=True):
            if one.is_measured:
                options += [([step], SEARCHED), ([one.centred_power(2)], 0.5)]
                options += [([log], 0.3)] if (log := one.log()) else []
                options += [([line, *one.spline(knots)], 0) for knots in (1, 3)]
        for (left, one_cost), (right, other_cost) in product(*forms):
            yield [*left, *right, *(a * b for a in left for b in right)], one_cost + other_cost

    def _best_steps(self, chosen: list[Pieces]) -> list[Piece]:
        """The corner that gains most, by moving one variable's cut at a time."""
        options = [
            [one.step(cut, above) for cut in _cuts(one.x, 9) for above in (True, False)]
            if one.is_measured
            else [one.line()]
            for one in chosen
        ]
        if any(sides[0].values.shape[1] > 1 for sides in options):
            return [sides[len(sides) // 4 * 2] for sides in options]
        middles = product(*(sides[len(sides) // 4 * 2 :][:2] for sides in options))
        steps = list(max(middles, key=lambda some: self._judge([reduce(mul, some)]).gain))
        for j, sides in enumerate(options):
            others = reduce(mul, steps[:j] + steps[j + 1 :]).values
            best = self._best([Piece(str(k), side.values * others) for k, side in enumerate(sides)])
            steps[j] = sides[int(best.text)]
        return steps

    def _with_index(self, chosen: list[Pieces]) -> Iterator[Candidate]:
        """The index's main numeric terms stand for it, if they carry most of it."""
        usable = [
            v
            for v in self.variables.values()
            if v.variable.levels is None and v.code and np.ptp(v.x)
        ]
        if self.index is None or not usable:
            return
        z = np.column_stack([(one.x - one.x.mean()) / one.x.std() for one in usable])
        slopes = np.linalg.lstsq(z, self.index - self.index.mean(), rcond=1e-8)[0]
        main = [
            j
            for j in np.argsort(-np.abs(slopes))[:MOST_INDEX_TERMS]
            if abs(slopes[j]) > 0.15 * np.abs(slopes).max()
        ]
        if not main or np.var(self.index - z[:, main] @ slopes[main]) > 0.25 * self.index.var():
            return
        weights = [float(f"{slopes[j] / usable[j].x.std():.3g}") for j in main]
        text = " + ".join(f"{w:g}*{usable[j].code}" for w, j in zip(weights, main, strict=True))
        text = text.replace("+ -", "- ")
        values = (np.column_stack([usable[j].x for j in main]) @ weights)[:, None]
        if chosen:
            yield [chosen[0].line() * Piece(f"I({text})", values)], 0
            return
        powers = [Piece(f"I(({text})**{power})", values**power) for power in (2, 3)]
        yield powers[:1], 0
        yield powers, 0


def _cuts(x: Floats, count: int) -> list[float]:
    """Between observed values, near evenly spaced quantiles."""
    levels = np.unique(x)
    below = np.quantile(x, np.arange(1, count + 1) / (count + 1), method="lower")
    places = np.unique(np.searchsorted(levels, below).clip(max=len(levels) - 2))
    return ((levels[places] + levels[places + 1]) / 2).tolist()


def _with_margins(pieces: list[Piece]) -> list[Piece]:
    sizes = range(1, len(pieces) + 1)
    return [reduce(mul, some) for size in sizes for some in combinations(pieces, size)]
