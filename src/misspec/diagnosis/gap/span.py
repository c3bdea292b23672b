"""What is left of the gap, as far as it is a sum of functions of one covariate and of two.

Those are spanned by blocks of polynomials in bounded coordinates. Within a block the directions are
made orthonormal, and their squared scores less their variances estimate its share without bias.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np

from misspec.diagnosis.gap.scale import MOST_UNITS, OutcomeScale, some_rows
from misspec.diagnosis.gap.unit_sums import UnitSums
from misspec.numerics.arrays import Floats, Ints, Rows, run_starts
from misspec.numerics.threads import thread_map

# Up to so many columns, a pair's polynomials have this degree in each. One column's have twice it.
DEGREES = {10: 4, 30: 3, 60: 2}
# So few rows could not show a finer shape, and each direction widens the bound.
FEW_ROWS = 1500
MOST_PAIRED = max(DEGREES)
# So many directions × rows are formed outright, within these bounds on the rows.
FORMED_CELLS, FORMED_ROWS = 2_500_000, (500, 3000)
# Where the effects or the dependence allow nothing else, a share of the rows is formed, up to this.
FORMED_SHARE, MOST_FORMED_CELLS = 0.25, 12_000_000
# Single columns are made orthonormal together if there are this many rows for each direction.
ROWS_PER_JOINT_DIRECTION = 5
# The ridge is worth so many rows.
RIDGE_ROWS = 0.05
ROW_BLOCK = 4096


@dataclass(frozen=True)
class Remainder:
    """An estimate of a mean square, and its variance if that is zero."""

    square: float
    variance: float
    # A noisy direction's coefficient has this variance, at a mean square of 1.
    noise: float


@dataclass(frozen=True)
class _Blocks:
    """Blocks × directions × 2: the polynomials whose products they are. The first `given` of each
    block only stand there to be projected out."""

    pairs: Ints
    given: int = 0


class Span:
    def __init__(self, coordinates: Floats, distinct: Ints, paired: int) -> None:
        """`coordinates` is columns × rows, from -1 to 1. The first `paired` are taken in pairs."""
        self.coordinates = coordinates
        self.degree = next(degree for most, degree in DEGREES.items() if paired <= most)
        self.degree = self.degree if coordinates.shape[1] > FEW_ROWS else min(self.degree, 3)
        # The constant comes first, and then each degree of every column.
        count, self.is_binary = len(coordinates), distinct <= 2
        places = [
            [1 + j + count * d for d in range(1 if binary else self.degree)]
            for j, binary in enumerate(self.is_binary)
        ]
        self.blocks = [*self._singles(places), *_pairs(places[:paired])]
        self.pairs = np.vstack([block.pairs.reshape(-1, 2) for block in self.blocks])

    def _singles(self, places: list[list[int]]) -> list[_Blocks]:
        singles = [[(0, 0)]] + [
            [(a, 0) for a in own] + [(a, own[-1]) for a in own if len(own) > 1] for own in places
        ]
        joint = [pair for own in singles for pair in own]
        is_joint = ROWS_PER_JOINT_DIRECTION * len(joint) <= min(self.coordinates.shape[1], 1000)
        singles = [joint] if is_joint else singles
        sizes = {len(own) for own in singles}
        return [_Blocks(np.array([s for s in singles if len(s) == size])) for size in sorted(sizes)]

    def on(self, coordinates: Floats) -> "Span":
        """The same directions on other rows."""
        moved = copy(self)
        moved.coordinates = coordinates
        return moved

    @property
    def formed_rows(self) -> int:
        return int(np.clip(FORMED_CELLS // len(self.pairs), *FORMED_ROWS))

    def polynomials(self, rows: Rows) -> Floats:
        """Chebyshev's, which stay well conditioned."""
        t = self.coordinates[:, rows]
        values = np.empty((1 + self.degree * len(t), t.shape[1]), dtype=np.float32)
        values[0], by_degree = 1, values[1:].reshape(self.degree, *t.shape)
        by_degree[0], twice = t, 2 * t
        for d in range(1, self.degree):
            np.multiply(twice, by_degree[d - 1], out=by_degree[d])
            by_degree[d] -= by_degree[d - 2] if d > 1 else 1
        return values

    def directions(self, rows: Rows) -> Floats:
        polynomials = self.polynomials(rows)
        values = polynomials[self.pairs[:, 0]]
        values *= polynomials[self.pairs[:, 1]]
        return values

    def remainder(self, scale: OutcomeScale, residual: Floats) -> Remainder:
        most = self.formed_rows
        unit, is_partial = scale.dependence.merged_unit(MOST_UNITS), scale.fit.moments.is_partial
        if scale.rows > 1.5 * most and not scale.crossing and (np.diff(unit) >= 0).all():
            return self._summed(scale, residual, some_rows(scale.fit, most), unit)
        most = max(most, min(int(FORMED_SHARE * scale.rows), MOST_FORMED_CELLS // len(self.pairs)))
        if scale.rows <= 1.5 * most or is_partial:
            return self._formed(scale, residual, slice(None))
        rows = some_rows(scale.fit, most)
        part = scale.on(rows)
        # Each scale has its own units.
        ratio = 1.0 if scale.spread is None else np.linalg.norm(scale.spread[rows]) / part.rows**0.5
        return self._formed(part, ratio * part.projection.of_residual(residual[rows]), rows)

    def _formed(self, scale: OutcomeScale, residual: Floats, rows: Rows) -> Remainder:
        departures, pieces = scale.departures(self.directions(rows)), scale.pieces(residual)
        sized = scale.sized(departures)
        scores = sized @ scale.sized(residual).astype(np.float32)
        terms = np.column_stack([scores, scale.terms(pieces, departures)])
        terms = self._orthonormal(terms, sized, _ridge(scale))
        return _estimate(terms, pieces.variance(terms[:, 1:]), pieces.drawn, scale.rows)

    def _summed(self, scale: OutcomeScale, residual: Floats, some: Rows, unit: Ints) -> Remainder:
        """Every product's sums come from one matrix product for each unit. Their norms, and how
        they follow the model, come from some rows."""
        basis, variance = scale.matrices[0], 1 if scale.spread is None else scale.spread**2
        weighted = scale.projection.without_effects(variance * residual)
        weighted = scale.projection.for_scores(weighted).astype(np.float32)
        starts = run_starts(unit)

        def by_unit(values: Floats) -> Floats:
            return np.add.reduceat(basis * values[:, None], starts).T

        raw = self.sums(weighted if scale.scale is None else weighted * scale.scale, starts)
        is_even = scale.spread is None and scale.projection.is_orthogonal
        plain = None if is_even else by_unit(scale.projection.for_scores(residual))
        return self.from_sums(scale, some, UnitSums(raw, by_unit(weighted), plain, scale.rows))

    def from_sums(self, scale: OutcomeScale, some: Rows, sums: UnitSums) -> Remainder:
        terms, sized = sums.projected(scale, self.directions(some), some)
        terms = self._orthonormal(terms, sized, _ridge(scale)) * (sized.shape[1] / sums.rows) ** 0.5
        return _estimate(terms, np.sum(terms[:, 1:] ** 2, axis=1), terms.shape[1] - 1, sums.rows)

    def sums(self, signal: Floats, starts: Ints) -> Floats:
        """Directions × units: each direction's sum, times the signal."""

        def of_unit(ends: tuple[int, int]) -> Floats:
            total: Any = 0.0
            for start in range(*ends, ROW_BLOCK):
                values = self.polynomials(rows := slice(start, min(start + ROW_BLOCK, ends[1])))
                total = total + (values * signal[rows]) @ values.T
            return total[self.pairs[:, 0], self.pairs[:, 1]]

        return np.array(thread_map(of_unit, pairwise([*starts, len(signal)])), dtype=float).T

    def _orthonormal(self, terms: Floats, sized: Floats, ridge: float) -> Floats:
        """The terms that orthonormal directions would have. The ridge drops those that lie in the
        model, or that these rows hardly touch."""
        found, start = [], 0
        for block in self.blocks:
            shape, size = block.pairs.shape[:2], block.pairs.size // 2
            values = sized[start : start + size].reshape(*shape, -1)
            gram = (values @ values.transpose(0, 2, 1)).astype(float)
            gram += np.eye(shape[1]) * (ridge + 1e-4 * gram)
            whitening = np.linalg.inv(np.linalg.cholesky(gram))[:, block.given :]
            # A row's own share of a direction is taken for noise, and so is missed.
            whitening /= np.sqrt(1 - min(shape[1] / sized.shape[1], 0.5))
            own = whitening @ terms[start : start + size].reshape(*shape, -1)
            found.append(own.reshape(-1, terms.shape[1]))
            start += size
        return np.vstack(found)


def _pairs(places: list[list[int]]) -> Iterator[_Blocks]:
    by_shape: dict[tuple[int, int], list[list[tuple[int, int]]]] = {}
    for one, other in combinations(sorted(places, key=len), 2):
        block = [(0, 0), *((a, 0) for a in one + other), *product(one, other)]
        by_shape.setdefault((len(one), len(other)), []).append(block)
    return (_Blocks(np.array(own), 1 + sum(shape)) for shape, own in by_shape.items())


def _ridge(scale: OutcomeScale) -> float:
    return RIDGE_ROWS * (
        1.0 if scale.scale is None else float(np.mean(scale.sized(scale.scale) ** 2))
    )


def _estimate(terms: Floats, variances: Floats, drawn: int, rows: int) -> Remainder:
    """`terms` has each direction's score, and then its terms by piece."""
    by_unit = terms[:, 1 : 1 + drawn]
    crossed = by_unit.T @ by_unit
    variance = 2 * (np.sum(crossed**2) - np.sum(crossed.diagonal() ** 2))
    square = terms[:, 0] @ terms[:, 0] - variances.sum()
    return Remainder(square / rows, variance / rows**2, float(np.quantile(variances, 0.8)) / rows)
