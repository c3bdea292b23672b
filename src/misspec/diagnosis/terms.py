"""A term to add for a finding: the simplest one that is new to the model and meets the misfit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import combinations, product
from operator import mul

import numpy as np

from misspec.diagnosis.pieces import MOST_LEVELS, Piece, Pieces
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import ALL_ROWS, Floats, take
from misspec.numerics.projection import scale_rows

# Enough to tell shapes apart; the finding itself rests on all rows.
ROWS = 5000
# If those rows hold less chi-square of a finding, its direction shows the shape better than they.
CLEAR_GAIN = 100
# A column must gain this much chi-square, and this share of the best term's.
COLUMN_COST, COLUMN_SHARE = 4.0, 0.02
# Through a link, gains hold to first order only, and a right term seems to leave something over.
COLUMN_SHARE_WITH_LINK = 0.05
# A variable that the model lacks enters as it is, if that has this share of the best gain.
OMITTED_SHARE = 0.7
# A longer term is no rival to a product of lines that has this share of its gain.
PRODUCT_SHARE = 0.7
# A place that was searched for, such as a knot, costs as much as this many columns.
SEARCHED = 1.2
# A column with less of its squared norm outside the model is not new to it.
NEW_SHARE = 1e-7
KNOTS = (2, 3, 5)
# In radians per standard deviation.
WAVE_RATES = np.arange(2.5, 12, 0.125)
# A finding that names no variable gets up to this many terms, in this many variables.
MOST_PLAIN_TERMS, MOST_PLAIN_VARIABLES = 3, 8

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
        self.rows = rows = ALL_ROWS if fit.moments.is_partial else slice(-ROWS, None)
        self.scale = take(working.scale, rows)
        self.projection = fit.moments.projection(working.factor, rows)
        residual = self.projection.of_residual(working.scaled_residual[rows])
        self.residual = self.target = residual / np.sqrt(np.mean(residual**2))
        self.row_share = len(residual) / len(fit.sample)
        variables = fit.sample.covariates.take(rows).variables
        self.columns = {variable.name: variable.values for variable in variables}
        based = {s.column.variable.name for s in working.sources.plain if s.column}
        self.variables = {v.name: Pieces.of(v) for v in variables if v.name in based}
        self.column_share = COLUMN_SHARE if fit.moments.slope is None else COLUMN_SHARE_WITH_LINK
        self.index = take(fit.moments.index, rows)
        self._fresh = cache(self._fresh_columns)

    def aim(self, direction: Floats, z: float) -> None:
        """At a finding, whose strongest direction has these values on `rows`."""
        self.target = self.residual
        if self.row_share < 1 and z**2 * self.row_share < CLEAR_GAIN:
            projected = self._projected(direction)
            self.target = z * projected / (np.linalg.norm(projected) + 1e-300)

    def term(self, names: list[str]) -> list[Piece]:
        """In all of these variables."""
        chosen = [self.variables[name] for name in names]
        if not all(map(_is_usable, chosen)):
            return []
        candidates = self._alone(chosen[0]) if len(chosen) == 1 else self._crossed(chosen)
        judged = [self._judge(pieces, cost) for pieces, cost in candidates]
        if len(chosen) > 1:
            # A bend in one variable alone is another finding, and no credit to a product.
            bends = [one.power(2) for one in chosen if one.is_measured]
            own = self._judge(bends).gain
            judged = [replace(j, gain=self._judge(bends + j.pieces).gain - own) for j in judged]
        plain = judged[0]
        if (
            plain.pieces
            and len(chosen) == 1
            and plain.gain >= OMITTED_SHARE * max(j.gain for j in judged)
        ):
            return plain.pieces
        if plain.pieces and len(chosen) > 1:
            longest = len(plain.pieces) + 1
            judged = [
                j for j in judged if len(j.pieces) <= longest or PRODUCT_SHARE * j.gain > plain.gain
            ]
        return self._cheapest(judged).pieces

    def plain_terms(self, names: list[str], partner: str | None = None) -> list[Piece]:
        """The best few squares, logs and products of these variables, or else of the index's main
        ones; with a `partner`, its products alone."""
        names = [n for n in names or self._main_variables() if _is_usable(self.variables[n])]
        lines = {name: self.variables[name].line() for name in names}
        options: list[list[Piece]] = []
        if partner is None:
            options += [_with_margins([lines[a], lines[b]]) for a, b in combinations(names, 2)]
            for one in (one for name in names if (one := self.variables[name]).is_measured):
                options += [[one.line(), one.power(2)], [one.line(), one.power(2), one.power(3)]]
                options += [[log.line()]] if (log := one.logged()) else []
        elif _is_usable(self.variables[partner]):
            own = self.variables[partner].line()
            options += [_with_margins([own, lines[name]]) for name in names if name != partner]
        path = [Judged([], 0, 0)]
        for _ in range(MOST_PLAIN_TERMS):
            path.append(self._cheapest([self._judge(path[-1].pieces + more) for more in options]))
        return self._cheapest(path).pieces

    def _main_variables(self) -> list[str]:
        names = [name for name, one in self.variables.items() if _is_usable(one)]
        if self.index is None or len(names) <= MOST_PLAIN_VARIABLES:
            return names[:MOST_PLAIN_VARIABLES]
        z = np.array([self.columns[name] / self.variables[name].spread for name in names]).T
        slopes = np.linalg.lstsq(z - z.mean(axis=0), self.index - self.index.mean(), rcond=1e-8)[0]
        return [names[j] for j in np.sort(np.argsort(-np.abs(slopes))[:MOST_PLAIN_VARIABLES])]

    def _cheapest(self, judged: list[Judged]) -> Judged:
        """The most gain for its columns."""
        judged = [found for found in judged if found.pieces] or [Judged([], 0, 0)]
        most = max(found.gain for found in judged)
        price = max(COLUMN_COST * (1 - most / len(self.target)), self.column_share * most)
        return max(judged, key=lambda found: found.gain - price * found.cost)

    def _projected(self, values: Floats) -> Floats:
        return self.projection.of_direction(scale_rows(values, self.scale))

    def _fresh_columns(self, piece: Piece) -> Floats:
        """Projected, as columns × rows, each divided by its norm before."""
        values = scale_rows(piece.on(self.columns), self.scale)
        norms = np.sqrt(np.einsum("ij,ij->j", values, values)) + 1e-300
        return np.ascontiguousarray((self.projection.of_direction(values) / norms).T)

    def _judge(self, pieces: list[Piece], cost: float = 0) -> Judged:
        kept, basis = [], np.empty((0, len(self.target)))
        for piece in pieces:
            before = len(basis)
            for column in self._fresh(piece):
                column = column - (basis @ column) @ basis if len(basis) else column
                if (square := column @ column) > NEW_SHARE:
                    basis = np.vstack([basis, column / np.sqrt(square)])
            kept += [piece] * (len(basis) > before)
        return Judged(kept, float(np.sum((basis @ self.target) ** 2)), len(basis) + cost)

    def _gains(self, pieces: Iterable[Piece]) -> Floats:
        """Of pieces with one column each."""
        values = self._projected(
            np.array([piece.compute(self.columns) for piece in pieces], float).T
        )
        norms = np.einsum("ij,ij->j", values, values)
        return (self.target @ values) ** 2 / (norms + 1e-9 * norms.max() + 1e-300)

    def _best(self, pieces: list[Piece]) -> Piece:
        return pieces[int(self._gains(pieces).argmax())]

    def _alone(self, one: Pieces) -> Iterator[Candidate]:
        line = [one.line()]
        yield line, 0
        if not one.is_measured:
            return
        yield [*line, one.power(2)], 0
        yield [*line, one.power(2), one.power(3)], 0
        if log := one.logged():
            yield [log.line()], 0.2
            yield [log.line(), log.power(2)], 0.2
        yield [*line, self._best([one.hinge(cut) for cut in one.cuts(19)])], SEARCHED
        yield [*line, self._best([one.step(cut) for cut in one.cuts(99)])], 2 * SEARCHED
        distinct = len(one.levels)
        for knots in (knots for knots in KNOTS if knots + 2 < distinct):
            yield [*line, *one.broken_line(knots)], 0.5
        if distinct > MOST_LEVELS:
            yield [*line, *one.wave(self._wave_rate(one))], 2 * SEARCHED
        if distinct <= min(MOST_LEVELS, len(one.x) / 10) and line[0].text == one.code:
            # The factor replaces the line, which would now be redundant.
            factor = one.factor()
            yield [Piece(f"{factor.text} - {one.code}", factor.compute)], 0

    def _wave_rate(self, one: Pieces) -> float:
        angles = np.outer(WAVE_RATES, (one.x - one.x.mean()) / one.spread).astype(np.float32)
        signal = scale_rows(self.target, self.scale).astype(np.float32)
        power = (np.sin(angles) @ signal) ** 2 + (np.cos(angles) @ signal) ** 2
        return float(WAVE_RATES[power.argmax()] / one.spread)

    def _crossed(self, chosen: list[Pieces]) -> Iterator[Candidate]:
        lines = [one.line() for one in chosen]
        yield _with_margins(lines), 0
        steps = self._best_steps(chosen)
        yield [reduce(mul, steps)], SEARCHED * len(chosen)
        if len(chosen) > 2:
            return
        forms: list[list[Candidate]] = [[([line], 0)] for line in lines]
        for one, line, other, options in zip(chosen, lines, lines[::-1], forms, strict=True):
            if one.is_measured:
                step = self._best_break(one, other)
                options += [([step], SEARCHED), ([line, one.power(2)], 0)]
                log = one.logged() if len(one.levels) > MOST_LEVELS else None
                options += [([log.line()], 0.3)] if log else []
        for (left, one_cost), (right, other_cost) in product(*forms):
            if len(left) + len(right) < 4:
                yield [*left, *right, *(a * b for a in left for b in right)], one_cost + other_cost

    def _best_break(self, one: Pieces, other: Piece) -> Piece:
        """The step at which the other's slopes change most."""
        steps, slopes = [one.step(cut) for cut in one.cuts(19)], other.on(self.columns)
        above = np.array([step.compute(self.columns) for step in steps], dtype=float)
        above -= above.mean(axis=1, keepdims=True)
        signal = scale_rows(slopes - slopes.mean(axis=0), scale_rows(self.target, self.scale))
        gains = np.sum((above @ signal) ** 2, axis=1) / (np.vecdot(above, above) + 1e-300)
        return steps[int(gains.argmax())]

    def _best_steps(self, chosen: list[Pieces]) -> list[Piece]:
        """The corner that gains most, by moving one variable's cut at a time."""
        options = [
            [one.step(cut, above) for cut in one.cuts(9) for above in (True, False)]
            if one.is_measured
            else [one.line()]
            for one in chosen
        ]
        if any(one.is_factor and len(one.levels) > 2 for one in chosen):
            return [sides[len(sides) // 4 * 2] for sides in options]
        middles = list(product(*(sides[len(sides) // 4 * 2 :][:2] for sides in options)))
        steps = list(middles[int(self._corner_gains(middles).argmax())])
        for j, sides in enumerate(options):
            moved = [(*steps[:j], side, *steps[j + 1 :]) for side in sides]
            steps[j] = sides[int(self._corner_gains(moved).argmax())]
        return steps

    def _corner_gains(self, corners: list[tuple[Piece, ...]]) -> Floats:
        def flat(sides: tuple[Piece, ...]) -> Piece:
            return Piece("", lambda c: reduce(mul, (side.compute(c).ravel() for side in sides)))

        return self._gains(map(flat, corners))


def _is_usable(one: Pieces) -> bool:
    return bool(one.code and one.spread)


def _with_margins(pieces: list[Piece]) -> list[Piece]:
    sizes = range(1, len(pieces) + 1)
    return [reduce(mul, some) for size in sizes for some in combinations(pieces, size)]
