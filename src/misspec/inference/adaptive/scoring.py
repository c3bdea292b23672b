"""Studentised scores of many directions, for the data and for every bootstrap draw at once."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from misspec.arrays import Flags, Floats, Ints, blocks
from misspec.directions.catalogue import Family
from misspec.directions.shapes import Shapes
from misspec.directions.working import Working
from misspec.inference.multipliers import draw_multipliers
from misspec.randomness import stream
from misspec.threads import thread_map

# Beyond this many rows or clusters, neighbours in the shuffled order share a multiplier.
MAX_UNITS = 2000
MERGED_UNITS = 1000
# Outcomes are drawn from the model while that is affordable, and longer when events are rare.
MODEL_DRAW_ROWS = 2000
RARE_EVENTS, RARE_EVENT_ROWS = 300, 30_000
# Extra draws, used only to standardise pooled statistics.
PILOT_DRAWS = 100
FOLDS = 5
# The share of a score's variance taken from its own terms; the rest is pooled over all rows.
OWN_VARIANCE_SHARE = 1 / 3
OWN_VARIANCE_SHARE_IN_CLUSTERS = 0.7
# How much of a shortfall in a score's own variance its draws make up: for symmetric residuals,
# and from a skewness of 2 on.
SHORTFALL_SHARES = (0.15, 0.4)
# A direction with less of its squared norm outside the model is rounding error.
LIVE_SHARE = 1e-4
ROW_BLOCK = 2048
DIRECTION_BLOCK = 128


@dataclass(frozen=True)
class Scores:
    """One row per direction. Column 0 of `z` is the data; then come pilot draws, then draws."""

    z: Floats
    live: Flags
    # Each fold's share of column 0.
    by_fold: Floats
    # One per hypothesis: how many independent scores its directions are worth.
    degrees: Floats


class Scorer:
    """A direction's score is a sum over independent units, and a draw reweights its terms.

    With the model's own law for a 0/1 outcome, the terms are the projected direction and a draw
    is a fresh residual. Otherwise they include the residual, and a draw flips signs.
    """

    def __init__(self, working: Working, seed: int, draws: int) -> None:
        self.working = working
        projection, sample = working.projection, working.fit.sample
        self.from_model = _can_draw_outcomes(working)
        self.unit = np.arange(len(sample)) if self.from_model else _units(working)
        self.starts = np.flatnonzero(np.diff(self.unit, prepend=-1))
        self.is_merged = len(self.starts) < len(sample)
        self.own_share = (
            OWN_VARIANCE_SHARE if sample.cluster is None else OWN_VARIANCE_SHARE_IN_CLUSTERS
        )
        rng = stream(seed, "adaptive", "bootstrap")
        if self.from_model:
            residual, self.term = working.residual, np.ones(len(sample))
            self.weights = self._model_draws(rng, PILOT_DRAWS + draws)
        else:
            # Directions carry `scale`, so this is the variance that matters on average.
            mass = np.ones(len(sample)) if working.scale is None else working.scale**2
            corrected = _leverage_corrected(working, self.starts)
            unit = np.sqrt(mass @ corrected**2 / mass.sum())
            residual, self.term = working.residual / unit, corrected / unit
            skewness = mass @ self.term**3 / mass.sum()
            self.shortfall_share = np.interp(skewness**2, (0, 4), SHORTFALL_SHARES)
            signs = draw_multipliers("rademacher", rng, PILOT_DRAWS + draws, len(self.starts))
            self.weights = np.vstack([np.ones(len(self.starts)), signs]).T
        self.basis_terms = self._by_unit(projection.basis.T * self.term)
        if not self.from_model:
            self._restore_norms()
        self.weights = np.ascontiguousarray(self.weights, dtype=np.float32)
        self.squared_weights = self.weights**2 if self.from_model else None
        self.basis_terms = self.basis_terms.astype(np.float32)
        self.term = self.term.astype(np.float32)
        self.scale = None if working.scale is None else working.scale.astype(np.float32)
        columns = [residual[:, None], projection.dual]
        columns += [] if projection.is_orthogonal else [projection.basis]
        self.right = np.hstack(columns, dtype=np.float32)

    def score(self, family: Family, shapes: Shapes) -> Scores:
        def part(chosen: slice) -> Scores:
            if (ready := family.values) is not None:
                return self._score(lambda rows: ready[chosen, rows].copy(), family)
            return self._score(shapes.evaluator(family.factors[chosen]), family)

        size = DIRECTION_BLOCK * (4 if len(self.unit) <= ROW_BLOCK else 1)
        pieces = -(-len(family) // size)
        size = -(-len(family) // (pieces * family.width)) * family.width
        parts = thread_map(part, blocks(len(family), size))
        if len(parts) == 1:
            return parts[0]
        return Scores(
            *(np.concatenate(x) for x in zip(*(vars(p).values() for p in parts), strict=True))
        )

    def _score(self, evaluate: Callable[[slice], Floats], family: Family) -> Scores:
        terms, products, raw_norm = self._sums(evaluate, scaled=family.values is not None)
        rank = self.working.projection.rank
        score, inside, along = products[:, 0], products[:, 1 : rank + 1], products[:, -rank:]
        norm = raw_norm - np.einsum("ij,ij->i", inside, 2 * along - inside)
        terms -= inside.astype(np.float32) @ self.basis_terms
        own = np.einsum("ij,ij->i", terms, terms)
        live = (norm > LIVE_SHARE * raw_norm) & (raw_norm > 1e-12)
        degrees = _effective_degrees(terms, live, family.width)
        if not self.from_model and self.working.fit.sample.cluster is None:
            # With skewed errors, a stretch that happens to hold no large one shows both a large
            # score and small terms. Its draws must not inherit all of that luck.
            shortfall = (norm / (own + 1e-20) - 1).clip(0, 100)
            terms *= np.sqrt(1 + self.shortfall_share * shortfall).astype(np.float32)[:, None]
        z = terms @ self.weights
        z[:, 0] = score
        if self.squared_weights is None:
            variance = (self.own_share * own + (1 - self.own_share) * norm)[:, None]
        else:
            variance = terms**2 @ self.squared_weights
            variance *= self.own_share
            variance += ((1 - self.own_share) * norm).astype(np.float32)[:, None]
            terms *= self.weights[:, 0]
        variance[~live] = np.inf
        inverse = 1 / np.sqrt(variance, dtype=np.float32)
        z *= inverse
        by_fold = np.column_stack([terms[:, k::FOLDS].sum(axis=1) for k in range(FOLDS)])
        return Scores(z, live, by_fold * inverse[:, :1], degrees)

    def _sums(self, evaluate: Callable[[slice], Floats], scaled: bool) -> tuple[Floats, ...]:
        """One pass over the rows: terms by unit, products with `right`, and squared norms."""
        terms = None
        products, raw_norm = np.zeros(1), np.zeros(1)
        for rows in blocks(len(self.unit), ROW_BLOCK):
            values = evaluate(rows)
            if self.scale is not None and not scaled:
                values *= self.scale[rows]
            products = products + values @ self.right[rows]
            raw_norm = raw_norm + np.einsum("ij,ij->i", values, values)
            values *= self.term[rows]
            if terms is None:
                terms = np.zeros((len(values), len(self.starts)), dtype=np.float32)
            units = slice(self.unit[rows.start], self.unit[rows.stop - 1] + 1)
            if self.is_merged:
                starts = (self.starts[units] - rows.start).clip(min=0)
                values = np.add.reduceat(values, starts, axis=1)
            terms[:, units] += values
        assert terms is not None
        return terms, products, raw_norm

    def _by_unit(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=1) if self.is_merged else values

    def _model_draws(self, rng: np.random.Generator, draws: int) -> Floats:
        working = self.working
        probability = working.fit.moments.probability
        assert probability is not None and working.factor is not None
        events = rng.random((draws, len(probability)), dtype=np.float32) < probability
        high, low = (1 - probability) * working.factor, -probability * working.factor
        drawn = np.where(events, high.astype(np.float32), low.astype(np.float32))
        # A wildly unlikely outcome must not overflow single precision.
        return np.vstack([working.residual.clip(-1e12, 1e12), drawn], dtype=np.float32).T

    def _restore_norms(self) -> None:
        """Studentise each draw as the data are: by the size of its own projected residuals."""
        projection = self.working.projection
        if projection.is_orthogonal and self.working.fit.sample.cluster is None:
            inside = self.basis_terms @ self.weights[:, 1:]
            left = self.term @ self.term - np.einsum("ij,ij->j", inside, inside)
            typical = self.term @ self.term - np.sum(self.basis_terms**2)
            self.weights[:, 1:] *= np.sqrt(typical / left.clip(min=0.01 * typical))


def _effective_degrees(terms: Floats, live: Flags, width: int) -> Floats:
    """Satterthwaite's count. On lumpy data, a sine and a cosine can be the same direction."""
    if width == 1:
        return live.astype(float)
    unit = terms * (live / (np.linalg.norm(terms, axis=1) + 1e-20))[:, None].astype(np.float32)
    grouped = unit.reshape(-1, width, terms.shape[1])
    squared = np.sum((grouped @ grouped.transpose(0, 2, 1)) ** 2, axis=(1, 2))
    count = live.reshape(-1, width).sum(axis=1)
    return np.minimum(count**2 / (squared + 1e-20), count)


def _can_draw_outcomes(working: Working) -> bool:
    probability, sample = working.fit.moments.probability, working.fit.sample
    if probability is None or sample.cluster is not None:
        return False
    is_rare = np.minimum(probability, 1 - probability).sum() < RARE_EVENTS
    return len(sample) <= (RARE_EVENT_ROWS if is_rare else MODEL_DRAW_ROWS)


def _units(working: Working) -> Ints:
    """Each row's unit. Shuffled clusters are contiguous, and numbered in order."""
    sample = working.fit.sample
    unit = np.arange(len(sample)) if sample.cluster is None else sample.cluster
    count = int(unit[-1]) + 1
    return unit if count <= MAX_UNITS else unit * MERGED_UNITS // count


def _leverage_corrected(working: Working, starts: Ints) -> Floats:
    """Fitting shrinks residuals; HC2 undoes that, and CR2 does so for clusters."""
    basis, residual = working.projection.basis, working.residual
    leverage = working.projection.leverage
    sample = working.fit.sample
    if sample.cluster is None or sample.n_clusters != len(starts):
        return residual / np.sqrt(1 - leverage.clip(max=0.99))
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
        gain = (1 - values.clip(0, 0.99)) ** -0.5 - 1
        corrected[start:stop] += vectors @ (gain * (residual[start:stop] @ vectors))
    return corrected
