"""Step 4. The wild bootstrap, or for a 0/1 outcome the parametric one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from misspec.dependence.multipliers import draw_multipliers
from misspec.dependence.pieces import Pieces, by_unit
from misspec.methods.adaptive.later_draws import ROUND, LaterDraws
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import Flags, Floats, Ints, blocks, run_starts
from misspec.numerics.projection import PartialProjection, leverage_in, unfitted
from misspec.numerics.randomness import stream

# Beyond this many units, neighbours in the shuffled order are merged into groups that share a
# multiplier. Flipping the groups' signs is as valid, at a cost that stops growing.
MAX_UNITS = 2000
# Fewer groups cost a little power: 150 take about 2% from a score of 4.5. So independent rows get
# as many as fit in this many directions × groups, within these bounds. Clusters, whose scores take
# more variance from their own terms, get the most.
GROUP_CELLS, FEWEST_GROUPS, MOST_GROUPS = 1_500_000, 150, 500
# Outcomes are drawn from the model while that is affordable, and for longer when events are rare,
# since signs then miss the scores' skewness.
MODEL_DRAW_ROWS = 2000
RARE_EVENTS, RARE_EVENT_ROWS = 300, 30_000
# These extra draws only standardise pooled statistics, where an error of 10% does no harm.
PILOT_DRAWS = 100
DRAWN_CELLS = 2**22
# The draws make up this share of a shortfall in a score's own variance, for symmetric residuals and
# from a skewness of 2 on. Simulation set both, as the least that held the size.
SHORTFALL_SHARES = (0.15, 0.4)
# Where about this many rows carry all the variance, a large error that lands elsewhere gives a
# bounded score, not a normal one. There the share is halved.
FEW_CARRIERS = 12


@dataclass(frozen=True)
class UnitTerms:
    """What summing needs of `Draws`, which describes the fields. A batch of rows has only this."""

    residual: Floats
    term: Floats
    unit: Ints
    basis_terms: Floats
    pieces: Pieces | None = None

    @cached_property
    def starts(self) -> Ints:
        return run_starts(self.unit)


@dataclass(frozen=True)
class Draws:
    """In draw b, the residual of row i is `term[i] * multipliers[unit[i], b] * sizes[b]`.

    Column 0 stands for the data; then come the pilot draws, then the draws.
    """

    # These are the standardised residuals, divided by `spread`.
    residual: Floats
    spread: float
    term: Floats
    unit: Ints
    multipliers: Floats
    sizes: Floats
    # A parametric draw has squared residuals of its own, which a wild one does not.
    is_parametric: bool
    # Each column of the projection's basis has these terms, as a direction would.
    basis_terms: Floats
    shortfall_share: float = 0.0
    # Where the units are not independent, these pieces of `term` take their place.
    pieces: Pieces | None = None
    later: LaterDraws | None = None

    def later_rounds(self) -> Iterator["Draws"]:
        """Each has the data and the same pilot draws."""
        first = slice(1 + PILOT_DRAWS)
        for multipliers, sizes in self.later.rounds() if self.later else ():
            multipliers = np.hstack([self.multipliers[:, first], multipliers], dtype=np.float32)
            yield replace(self, multipliers=multipliers, sizes=np.append(self.sizes[first], sizes))

    @property
    def terms(self) -> UnitTerms:
        return UnitTerms(self.residual, self.term, self.unit, self.basis_terms, self.pieces)


def draw_residuals(working: Working, seed: int, count: int, directions: int = 1) -> Draws:
    rng = stream(seed, "adaptive", "bootstrap")
    if _can_draw_outcomes(working):
        return _parametric_bootstrap(working, rng, count)
    groups = int(np.clip(GROUP_CELLS // directions, FEWEST_GROUPS, MOST_GROUPS))
    return _wild_bootstrap(working, rng, count, groups)


def _can_draw_outcomes(working: Working) -> bool:
    probability, sample = working.fit.moments.probability, working.fit.sample
    if probability is None or not sample.dependence.is_rowwise:
        return False
    is_rare = np.minimum(probability, 1 - probability).sum() < RARE_EVENTS
    return len(sample) <= (RARE_EVENT_ROWS if is_rare else MODEL_DRAW_ROWS)


def _parametric_bootstrap(working: Working, rng: np.random.Generator, count: int) -> Draws:
    """Draw a 0/1 outcome from the fitted model, since the null hypothesis fixes its law."""
    probability, rows = working.fit.moments.probability, len(working.residual)
    assert probability is not None and working.factor is not None
    high, low = (1 - probability) * working.factor, -probability * working.factor

    def events(count: int) -> tuple[Flags, Floats]:
        parts = blocks(count, DRAWN_CELLS // rows)
        uniform = (rng.random((p.stop - p.start, rows), dtype=np.float32) for p in parts)
        return np.vstack([some < probability for some in uniform]), np.ones(count)

    first, sizes = events(PILOT_DRAWS + min(count, ROUND))
    drawn = np.where(first, high.astype(np.float32), low.astype(np.float32))
    # A wildly unlikely outcome must not overflow single precision.
    multipliers = np.vstack([working.residual.clip(-1e12, 1e12), drawn], dtype=np.float32).T
    term, sizes, mass = np.ones(rows), np.append(1, sizes), _mass(working)
    if working.fit.moments.slope is not None:
        # A fitted probability is too extreme, so its variance is already that of a fitted residual.
        term = unfitted(working.projection.leverage) ** -0.5
    spread = float(np.sqrt(np.average(term**2, weights=mass)))
    residual, term = working.residual / spread, term / spread
    basis_terms = working.projection.basis.T * term
    parts = residual, spread, term, np.arange(rows), multipliers, sizes, True, basis_terms
    return Draws(*parts, later=LaterDraws.of(events, count, low, high))


def _wild_bootstrap(working: Working, rng: np.random.Generator, count: int, groups: int) -> Draws:
    dependence = working.fit.sample.dependence
    is_merged = dependence.has_plain_units and dependence.n_units > MAX_UNITS
    groups = groups if dependence.is_rowwise else MOST_GROUPS
    unit = dependence.merged_unit(2 * groups if is_merged else MAX_UNITS)
    corrected = _leverage_corrected(working, run_starts(unit))
    mass = _mass(working)
    spread = np.sqrt(mass @ corrected**2 / mass.sum())
    term = corrected / spread
    pieces = None
    if not dependence.has_plain_units:
        pieces = dependence.search_pieces(term, np.sqrt(mass), MAX_UNITS)
    units = pieces.drawn if pieces else int(unit[-1]) + 1
    shortfall_share = 0.0
    if dependence.is_rowwise:
        squares = mass * term**2
        skewness = squares @ term / mass.sum()
        shortfall_share = _shortfall_share(skewness)
        carriers = squares.sum() ** 2 / (squares @ squares)
        if working.fit.moments.slope is None:
            shortfall_share *= carriers / (carriers + FEW_CARRIERS)
    basis = working.projection.basis
    basis_terms = ((pieces.matrix if pieces else by_unit(unit, term)).astype(basis.dtype) @ basis).T

    def sizes_of(signs: Floats) -> Floats:
        return _restored_norms(basis_terms @ signs, basis_terms, term @ term)

    is_restored = dependence.is_rowwise and working.projection.is_orthogonal
    signs, sizes, later = _signs(rng, count, units, sizes_of if is_restored else None)
    parts = working.residual / spread, spread, term, unit, signs, sizes, False, basis_terms
    return Draws(*parts, shortfall_share, pieces, later)


def group_draws(groups: int, seed: int, count: int, skewness: float | None) -> Draws:
    """Signs for groups whose terms are summed already. They are too many rows to need a correction
    for the fit. Independent rows give their residuals' `skewness`."""
    signs, sizes, later = _signs(stream(seed, "adaptive", "bootstrap"), count, groups, None)
    ones, none = np.ones(groups), np.empty((0, groups))
    share = 0.0 if skewness is None else _shortfall_share(skewness)
    return Draws(ones, 1.0, ones, np.arange(groups), signs, sizes, False, none, share, None, later)


def _signs(
    rng: np.random.Generator, count: int, units: int, sizes_of: Callable[[Floats], Floats] | None
) -> tuple[Floats, Floats, LaterDraws | None]:
    """The first round's multipliers and sizes, and the other draws."""

    def drawn(count: int) -> tuple[Flags, Floats]:
        signs = draw_multipliers("rademacher", rng, count, units)
        return signs > 0, sizes_of(signs.T) if sizes_of else np.ones(count)

    ones, (first, sizes) = np.ones(units), drawn(PILOT_DRAWS + min(count, ROUND))
    signs = np.vstack([ones, 2 * first.view(np.int8) - 1], dtype=np.float32).T
    return signs, np.append(1, sizes), LaterDraws.of(drawn, count, -ones, ones)


def _shortfall_share(skewness: float) -> float:
    return float(np.interp(skewness**2, (0, 4), SHORTFALL_SHARES))


def _mass(working: Working) -> Floats:
    """Directions carry `scale`, so on average a row counts by its square."""
    return np.ones(len(working.order)) if working.scale is None else working.scale**2


def _restored_norms(inside: Floats, basis_terms: Floats, total: float) -> Floats:
    """Studentise each draw as the data are: by the size of its own projected residuals."""
    left = total - np.einsum("ij,ij->j", inside, inside)
    typical = total - np.sum(basis_terms**2)
    return np.sqrt(typical / left.clip(min=0.01 * typical))


def _leverage_corrected(working: Working, starts: Ints) -> Floats:
    """Fitting shrinks residuals; HC2 undoes that, and CR2 does so for clusters."""
    basis, residual = working.projection.fitted_basis, working.residual
    dependence, effects = working.fit.sample.dependence, working.projection.effects
    if isinstance(whole := working.projection, PartialProjection):
        # Undoing a partial fit magnifies what it left. Where the gradient has seen the outcome, as
        # a time at risk has, that is far more than noise. So the draws start from the fit's own.
        residual = working.scaled_residual - basis @ (working.scaled_residual @ basis)
        basis = whole.basis * np.sqrt(1 - whole.kept**2)
    leverage = leverage_in(basis)
    if effects:
        # An effect inside one unit takes nothing from that unit's terms.
        crossing = [codes for codes in effects.factors if not dependence.nests(codes)]
        spare = 1 - effects.leverage_of([f for f in effects.factors if dependence.nests(f)])
        residual = residual / unfitted(effects.leverage_of(crossing)) ** (0.5 / spare.mean())
    if dependence.is_rowwise or not basis.shape[1] or dependence.n_units != len(starts):
        return residual / np.sqrt(unfitted(leverage))
    corrected = residual.copy()
    for start, stop in pairwise([*starts, len(residual)]):
        rows = basis[start:stop]
        if leverage[start:stop].sum() < 0.01:
            continue
        if len(rows) < rows.shape[1]:
            values, vectors = np.linalg.eigh(rows @ rows.T)
        else:
            values, vectors = np.linalg.eigh(rows.T @ rows)
            vectors = rows @ vectors / np.sqrt(values.clip(min=1e-12))
        gain = unfitted(values) ** -0.5 - 1
        corrected[start:stop] += vectors @ (gain * (residual[start:stop] @ vectors))
    return corrected
