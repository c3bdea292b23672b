"""From the found part of the gap and the remainder, to an estimate and its bounds."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from misspec.diagnosis.gap.edges import missed_at_edges
from misspec.diagnosis.gap.found import Found
from misspec.diagnosis.gap.scale import MOST_UNITS, OutcomeScale
from misspec.diagnosis.gap.span import Remainder, Span
from misspec.numerics.arrays import Floats, Ints

# The upper bound takes a found shape to hold this share of its departure's mean square, the span
# this share of what is left, and the learner, which scores only some rows, this share of its own.
FOUND_SHARE, SPAN_SHARE, LEARNED_SHARE = 0.88, 0.8, 0.3
# A direction that is found is usually real, so the estimate pays back only this share of its luck.
ESTIMATE_LUCK = 0.5


@dataclass(frozen=True)
class Probes:
    """Where the search says to look, on some rows. The gap follows from these and the fit."""

    # These are directions × rows, as functions of the covariates, and those that are fitted.
    candidates: Floats
    chosen: Ints
    # This candidate is the learner's. Without one it is -1.
    learned: int
    # These are the span's.
    coordinates: Floats
    distinct: Ints
    paired: int
    # Each clear finding is in these columns of `coordinates`. Spare places hold -1.
    grids: Ints
    # The search's leading direction, as 1 × rows. This share of its score is beyond what the
    # search could find by luck.
    leading: Floats | None = None
    clearance: float = 0.0


@dataclass(frozen=True)
class Bounds:
    """Sizes are root mean squares, in units of the residuals' own."""

    found: Found
    # A second direction can cost the lower bound more than it adds, so the first stands alone too.
    first: Found
    remainder: Remainder
    # The learner's direction adds this mean square to the others'.
    learned: float
    # Fine grids find this mean square beside the clear findings.
    edges: float
    # Each candidate has this coefficient on what is left, and this standard error.
    rivals: Floats
    # The residuals' own mean square has this standard error, if it bounds the gap.
    ceiling: float
    degrees: float
    # The leading direction alone shows so large a gap.
    least: float = 0.0

    @classmethod
    def of(cls, scale: OutcomeScale, probes: Probes, departures: Floats) -> Self:
        found = others = Found.of(scale, departures[probes.chosen])
        if probes.learned in probes.chosen:
            others = Found.of(scale, departures[probes.chosen[probes.chosen != probes.learned]])
        span = Span(probes.coordinates, probes.distinct, probes.paired)
        pieces, sized = scale.pieces(found.left), scale.sized(departures)
        errors = np.sqrt(pieces.variance(scale.terms(pieces, departures)))
        rivals = np.array([np.abs(sized @ scale.sized(found.left)), errors])
        rivals /= np.sqrt(np.vecdot(sized, sized) * scale.rows) + 1e-3
        ceiling = scale.variance_of_sum(scale.sized(scale.residual) ** 2 - 1) ** 0.5 / scale.rows
        ceiling += 1 / scale.unfitted.mean() - 1
        axes = [probes.coordinates[grid[grid >= 0]] for grid in probes.grids]
        chi_square = found.square / (found.noise + 1e-300)
        return cls(
            found,
            Found.of(scale, departures[probes.chosen[:1]]) if found.count > 1 else found,
            span.remainder(scale, found.left),
            found.square - others.square,
            sum(missed_at_edges(scale, found.left, own, chi_square) for own in axes),
            rivals,
            np.inf if scale.fit.moments.is_partial else float(ceiling),
            min(scale.dependence.degrees, MOST_UNITS),
            0.0 if probes.leading is None else _shown_by(scale, probes.leading) * probes.clearance,
        )

    @property
    def estimate(self) -> float:
        """A remainder counts as far as it stands clear of its noise."""
        left = max(self.remainder.square, 0.0)
        left *= left**2 / (left**2 + 4 * self.remainder.variance + 1e-300)
        found = max(self.found.less_luck(ESTIMATE_LUCK), (1 - ESTIMATE_LUCK) * self.found.square)
        return float(np.sqrt(found + max(left, self.edges)))

    def low(self, level: float) -> float:
        z, fits = self._quantile(level), (self.found, self.first)
        return max(
            self.least, *(f.less_luck(1) ** 0.5 - z * (f.noise + f.sampling) ** 0.5 for f in fits)
        )

    def high(self, level: float) -> float:
        """The largest gap that would give so small an estimate often enough."""
        found, left, z = self.found, self.remainder, self._quantile(level)
        known = found.square / FOUND_SHARE + self.learned * (1 / LEARNED_SHARE - 1)
        known += self.edges / SPAN_SHARE
        centre = square = known + max(left.square, 0.0) / SPAN_SHARE
        for _ in range(20):
            share = known / (square + 1e-300)
            variance = left.variance / SPAN_SHARE**2 + 4 * square * (
                share * found.noise + found.sampling + (1 - share) * left.noise / SPAN_SHARE
            )
            square = centre + z * np.sqrt(variance)
        single = known + np.max(self.rivals[0] + z * self.rivals[1], initial=0) ** 2
        return float(np.sqrt(min(max(square, single), 1 + z * self.ceiling)))

    def _quantile(self, level: float) -> float:
        return float(stdtrit(self.degrees, level))


def _shown_by(scale: OutcomeScale, values: Floats) -> float:
    """Along any direction h, |E[e h]| / √E[h²] is at most the gap, by Cauchy and Schwarz."""
    departure = scale.departures(values.astype(np.float32))[0].astype(float)
    weighted = departure if scale.spread is None else departure / scale.spread.clip(min=1e-6)
    return float(
        abs(departure @ scale.residual) / np.sqrt(weighted @ weighted * scale.rows + 1e-300)
    )
