"""The adaptive test's steps in order, as docs/method.md numbers them, and step 7: the p-value."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from misspec.errors import InputError
from misspec.methods.adaptive.bayes_factor import BayesFactors, bayes_factors, direction_keys
from misspec.methods.adaptive.catalogue import (
    LEARNER_FAMILY,
    WEIGHTS,
    DirectionFamily,
    list_directions,
)
from misspec.methods.adaptive.draws import Draws, draw_residuals
from misspec.methods.adaptive.learned import Learned, learn_directions
from misspec.methods.adaptive.predicted import list_for_predictions
from misspec.methods.adaptive.scoring import Remembered, Scorer, Scores, Summed
from misspec.methods.adaptive.sums import Sums
from misspec.methods.adaptive.working import Working, standardize_variance
from misspec.methods.base import bootstrap_pvalue
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, Rows
from misspec.numerics.threads import thread_map
from misspec.settings import Settings


class Search:
    """Everything that does not depend on the bootstrap: the rows' order and the directions."""

    def __init__(self, fit: Fit, settings: Settings, working: Working | None = None) -> None:
        self.fit, self.settings = fit, settings
        self.working = working or standardize_variance(fit, settings.seed)
        listed = list_for_predictions if fit.traits.is_fixed else list_directions
        self.shapes, self.structured = listed(
            self.working.features, self.working.information, fit.equation
        )

    def on(self, fit: Fit, working: Working) -> "Search":
        """The same directions, with other residuals."""
        moved = copy(self)
        moved.fit, moved.working = fit, working
        return moved

    # Some BLAS kernels flag narrow single-precision products as invalid, though they are right.
    # `JointSearch` refuses a result that is not.
    @np.errstate(invalid="ignore")
    def learn(self, learner: Any = None) -> Learned:
        return learn_directions(self.working, self.shapes, self.structured, self.settings, learner)

    @np.errstate(invalid="ignore")
    def run(self, learned: Learned, count: int) -> "SearchResult":
        families = self.families(learned)
        # A model's equations share their signs, and so must share their groups.
        directions = 1 if self.fit.moments.is_partial else sum(map(len, families))
        draws = draw_residuals(self.working, self.settings.seed, count, directions)
        sums = Sums(self.working, draws.terms)
        sums.sum_ahead(families, self.shapes)
        return self.weighed(learned, sums, draws)

    @np.errstate(invalid="ignore")
    def weighed(self, learned: Learned, sums: Summed, draws: Draws) -> "SearchResult":
        if draws.later:
            sums = Remembered(sums)
        first = self._round(learned, Scorer(sums, draws))
        later = [self._round(learned, Scorer(sums, own)).drawn for own in draws.later_rounds()]
        return replace(first, later=tuple(later))

    def _round(self, learned: Learned, scorer: Scorer) -> "SearchResult":
        families, information = self.families(learned), self.working.information

        def examined(family: DirectionFamily) -> tuple[Scored, list[BayesFactors]]:
            scores, squares = scorer.score(family, self.shapes)
            keys = direction_keys(family, self.shapes)
            weighed = bayes_factors(family, keys, scores, squares, self.shapes, information)
            return Scored(family, keys, scores), list(weighed)

        slowest_first = sorted(families, key=lambda f: (f.name != LEARNER_FAMILY, -len(f)))
        found = {pair[0].family.name: pair for pair in thread_map(examined, slowest_first)}
        scored, weighed = zip(*(found[family.name] for family in families), strict=True)
        return SearchResult(
            self, list(scored), [part for parts in weighed for part in parts], scorer.draws
        )

    def values(self, family: DirectionFamily, positions: Ints, rows: Rows) -> Floats:
        """Directions × rows, as functions of the covariates: neither scaled nor projected."""
        if family.name != LEARNER_FAMILY:
            return self.shapes.evaluator(family.factors[positions])(rows)
        assert family.values is not None
        scale = 1.0 if self.working.scale is None else self.working.scale[rows]
        with np.errstate(all="ignore"):
            values = family.values()[positions][:, rows].astype(float) / scale
        # Where the scale is nearly zero, undoing it only magnifies rounding.
        return np.where(np.abs(scale) > 1e-3, values, 0)

    def families(self, learned: Learned) -> list[DirectionFamily]:
        families = []
        for family in self.structured:
            if (picked := learned.picked.get(family.name)) is not None:
                factors, prior = family.factors[picked], family.prior[picked]
                family = replace(family, factors=factors, prior=prior)
            families.append(family)
        if LEARNER_FAMILY in learned.values:
            weight = self.fit.equation.weight * WEIGHTS[LEARNER_FAMILY]
            factors, prior = np.zeros((1, 1), dtype=int), np.ones(1)
            families.append(DirectionFamily(LEARNER_FAMILY, factors, prior, weight))
        first = self.working.parts[0].stop
        return [
            replace(f, values=learned.values[f.name], first_row=first)
            if f.name in learned.values
            else f
            for f in families
        ]


@dataclass(frozen=True)
class Scored:
    family: DirectionFamily
    keys: Ints
    scores: Scores


@dataclass(frozen=True)
class SearchResult:
    search: Search
    scored: list[Scored]
    bayes_factors: list[BayesFactors]
    drawn_residuals: Draws
    # Each later round has its `drawn` here.
    later: tuple[Floats, ...] = ()

    @cached_property
    def statistic(self) -> float:
        """The log of the mixture Bayes factor."""
        return float(logsumexp(np.concatenate([part.log_weight for part in self.bayes_factors])))

    @cached_property
    def keys(self) -> Ints:
        return np.unique(np.concatenate([part.distinct_keys for part in self.bayes_factors]))

    @cached_property
    def by_key(self) -> Floats:
        """The statistic's log share under each key."""
        total = np.full(len(self.keys), -np.inf)
        for part in self.bayes_factors:
            np.logaddexp.at(total, np.searchsorted(self.keys, part.key), part.log_weight)
        return total

    @cached_property
    def drawn(self) -> Floats:
        """`draws` and `strongest_draws`, as two rows."""
        if not self.bayes_factors:
            return np.empty((2, 0))
        total = np.zeros((len(self.keys), self.bayes_factors[0].drawn.shape[1]), dtype=np.float32)
        for part in self.bayes_factors:
            total[np.searchsorted(self.keys, part.distinct_keys)] += part.drawn
        return np.hstack([np.log([total.sum(axis=0, dtype=float), total.max(axis=0)]), *self.later])

    @property
    def draws(self) -> Floats:
        return self.drawn[0]

    @property
    def strongest_draws(self) -> Floats:
        """Each draw's largest share under one key."""
        return self.drawn[1]


@dataclass(frozen=True)
class JointSearch:
    """The searches of a model's equations. They share the rows' order and the signs."""

    results: list[SearchResult]

    def __post_init__(self) -> None:
        if not self.live:
            raise InputError("The model spans every direction that the test has: it is saturated.")
        if np.isnan(self.statistic) or np.isnan(self.draws).any():
            raise InputError(
                "The test's scores are not finite. Look for extreme values in the data."
            )

    @property
    def live(self) -> list[SearchResult]:
        return [result for result in self.results if result.bayes_factors]

    @cached_property
    def statistic(self) -> float:
        return float(logsumexp([result.statistic for result in self.live]))

    @cached_property
    def draws(self) -> Floats:
        return np.logaddexp.reduce([result.draws for result in self.live])

    def adjusted_pvalue(self, log_factor: float) -> float:
        """How often a draw's strongest key has so large a Bayes factor. Never below the test's."""
        strongest = np.max([result.strongest_draws for result in self.live], axis=0)
        return max(
            bootstrap_pvalue(log_factor, strongest), bootstrap_pvalue(self.statistic, self.draws)
        )
