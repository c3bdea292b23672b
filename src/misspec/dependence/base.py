"""The dependence seam: which rows may be treated as independent of which."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from misspec.dependence.pieces import Pieces, by_unit
from misspec.dependence.places import Places
from misspec.doubts import Doubt
from misspec.numerics.arrays import Flags, Floats, Ints, Rows, is_nested, recode
from misspec.numerics.projection import Projection

FEW_UNITS = "Only the adaptive test is known to keep its size with so few."


@dataclass(frozen=True)
class Dependence(ABC):
    """`labels` holds a code for each row under each of the scheme's names. They are stored
    beside the residuals, and their names pick the scheme from the table."""

    rows: int
    labels: Mapping[str, Ints]

    # Only where every row stands alone may a row's residual be drawn by itself.
    is_rowwise: ClassVar[bool] = False
    # Plain units are independent of each other, and so are the pieces themselves.
    has_plain_units: ClassVar[bool] = True
    is_spatial: ClassVar[bool] = False
    # A reader knows the units by this noun.
    noun: ClassVar[str]
    # These standard errors allow for it.
    robust_errors: ClassVar[str] = "clustered or HAC standard errors"

    @property
    @abstractmethod
    def unit(self) -> Ints:
        """Each row's unit, from 0. A unit's rows are summed, and share a multiplier."""

    @abstractmethod
    def order(self, rng: np.random.Generator) -> Ints:
        """An order of the rows in which what is learned from earlier ones can be tested on later
        ones, given a cut from `cut_near`."""

    @abstractmethod
    def cut_near(self, position: int) -> int:
        """The first place from `position` on where rows in that order may be divided."""

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def n_clusters(self) -> int | None:
        return None

    @property
    def notes(self) -> list[str]:
        """What a reader should know of units that they did not declare."""
        return []

    @property
    def degrees(self) -> float:
        """The degrees of freedom of a variance estimated from the units."""
        return self.n_units - 1

    def take(self, rows: Rows) -> Self:
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(rows)
        return type(self)(count, {name: recode(codes[rows]) for name, codes in self.labels.items()})

    def tuned(
        self, residual: Floats, series: Mapping[str, Floats], places: Places | None
    ) -> tuple[Self, list[Doubt]]:
        """The scheme with whatever it sets from the fit, and any doubts. `series` are the
        covariates."""
        return self, []

    def apart_from(self, cut: int) -> Flags:
        """Which rows, in that order, are independent of those before the cut."""
        is_apart = np.ones(self.rows, dtype=bool)
        is_apart[:cut] = False
        return is_apart

    def pieces(self, residual: Floats, most: int | None = None) -> Pieces:
        """Beyond `most` units, some may be merged."""
        unit = self.merged_unit(most)
        return Pieces(by_unit(unit, residual), int(unit.max()) + 1)

    def score_terms(self, residual: Floats, direction: Floats) -> tuple[Floats, float]:
        """The terms of one direction's score that get multipliers, and the score's variance."""
        pieces = self.pieces(residual)
        terms = pieces.of(direction)
        return terms[: pieces.drawn], float(pieces.variance(terms))

    def variance_of_sums(self, terms: Floats) -> Floats:
        """The sandwich variance of each sum along the last axis."""
        pieces = self.pieces(np.ones(self.rows))
        return pieces.variance(pieces.of(terms.T).T)

    def variance_of_total(self, residual: Floats, most: int) -> float:
        """That of the residuals' own sum, whose pieces may follow their autocorrelation."""
        pieces = self.pieces(residual, most)
        return float(pieces.variance(pieces.of(np.ones(self.rows))))

    @property
    def centring_factor(self) -> float:
        """It makes up for centring the terms: G / (G − 1) for G units."""
        return self.n_units / (self.n_units - 1)

    def corrected(self, residual: Floats, fitted: Projection, spare: int) -> tuple[Floats, float]:
        """The residuals for a sandwich variance in a small sample, and a factor for it: CR1."""
        return residual, self.centring_factor * self.rows / spare

    def search_pieces(self, residual: Floats, loading: Floats, most: int) -> Pieces:
        """As `pieces`, for thousands of scores at once, whose variances' noise would add up.

        A shock to the index moves each residual by its `loading`.
        """
        return self.pieces(residual, most)

    def merged_unit(self, most: int | None) -> Ints:
        """Neighbours in the order merge, to half of `most`."""
        if most is None or self.n_units <= most:
            return self.unit
        return self.unit * (most // 2) // self.n_units

    def on_rows(self, multipliers: Floats) -> Floats:
        """Spread draws × units over draws × rows."""
        return multipliers[:, self.unit]

    def nests(self, codes: Ints) -> bool:
        """Whether each of these levels lies inside one unit."""
        return is_nested(codes, self.unit)

    def are_apart(self, one: Ints, other: Ints) -> Flags:
        """Whether the two rows of each pair are taken to be independent."""
        return self.unit[one] != self.unit[other]

    def draw_ranks(self, residual: Floats, rng: np.random.Generator) -> Floats:
        """Uniform numbers with the residuals' dependence, by a Gaussian copula."""
        scores = ndtri(pd.Series(residual).rank().to_numpy() / (self.rows + 1))
        drawn = self._draw_scores((scores - scores.mean()) / scores.std(), rng)
        return ndtr(drawn.clip(-8, 8))

    def _draw_scores(self, scores: Floats, rng: np.random.Generator) -> Floats:
        return with_group_effects(scores, list(self.labels.values()), rng)

    def check(self) -> list[Doubt]:
        """Raise if there are too few units for a test. If there barely are, the paper's tests have
        these doubts."""
        return []


def with_group_effects(
    scores: Floats, groupings: list[Ints], rng: np.random.Generator, own: Floats | None = None
) -> Floats:
    """Standard normal numbers with the scores' intraclass correlation in each grouping. The rest is
    independent, unless each row's `own` part is given."""
    drawn, left = np.zeros(len(scores)), 1.0
    for codes in groupings:
        sizes, totals = np.bincount(codes), np.bincount(codes, scores)
        share = np.clip((totals @ totals - len(scores)) / max(sizes @ (sizes - 1), 1), 0, left)
        drawn += np.sqrt(share) * rng.standard_normal(len(sizes))[codes]
        left -= share
    return drawn + np.sqrt(left) * (rng.standard_normal(len(scores)) if own is None else own)
