"""The adaptive test's steps in order, and step 7: its statistic among the draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from misspec.errors import InputError
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY, WEIGHTS, Family, list_directions
from misspec.methods.adaptive.draws import Draws, draw_residuals
from misspec.methods.adaptive.evidence import Evidence, direction_keys, weigh
from misspec.methods.adaptive.learned import Learned, learn_directions
from misspec.methods.adaptive.scoring import Scorer, Scores
from misspec.methods.adaptive.working import even_the_noise
from misspec.methods.base import bootstrap_pvalue
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.threads import thread_map
from misspec.settings import Settings


class Search:
    """Everything that does not depend on the bootstrap: the rows' order and the directions."""

    def __init__(self, fit: Fit, settings: Settings) -> None:
        self.fit, self.settings = fit, settings
        self.working = even_the_noise(fit, settings.seed)
        self.shapes, self.structured = list_directions(
            self.working.sources, self.working.information, fit.equation
        )

    # Some BLAS kernels flag narrow single-precision products as invalid, though they are right.
    # `Joint` refuses a result that is not.
    @np.errstate(invalid="ignore")
    def learn(self, learner: Any = None) -> Learned:
        return learn_directions(self.working, self.shapes, self.structured, self.settings, learner)

    @np.errstate(invalid="ignore")
    def run(self, learned: Learned, count: int) -> "Outcome":
        families, information = self._families(learned), self.working.information
        # A model's equations share their signs, and so must share their groups.
        directions = 1 if self.fit.moments.is_partial else sum(map(len, families))
        draws = draw_residuals(self.working, self.settings.seed, count, directions)
        scorer = Scorer(self.working, draws)

        def examined(family: Family) -> tuple[Scored, list[Evidence]]:
            if learned.learner and family.name == LEARNER_FAMILY:
                family = replace(family, values=learned.learner())
            scores, squares = scorer.score(family, self.shapes)
            keys = direction_keys(family, self.shapes)
            evidence = weigh(family, keys, scores, squares, self.shapes, information)
            return Scored(family, keys, scores), list(evidence)

        slowest_first = sorted(families, key=lambda f: (f.name != LEARNER_FAMILY, -len(f)))
        found = {pair[0].family.name: pair for pair in thread_map(examined, slowest_first)}
        scored, evidence = zip(*(found[family.name] for family in families), strict=True)
        return Outcome(self, list(scored), [part for parts in evidence for part in parts], draws)

    def values(self, family: Family, positions: Ints, rows: slice) -> Floats:
        """Directions × rows, as functions of the covariates: neither scaled nor projected."""
        if family.name != LEARNER_FAMILY:
            return self.shapes.evaluator(family.factors[positions])(rows)
        assert family.values is not None
        scale = 1.0 if self.working.scale is None else self.working.scale[rows]
        with np.errstate(all="ignore"):
            values = family.values[positions, rows].astype(float) / scale
        # Where the scale is nearly zero, undoing it only magnifies rounding.
        return np.where(np.abs(scale) > 1e-3, values, 0)

    def _families(self, learned: Learned) -> list[Family]:
        families = []
        for family in self.structured:
            if (picked := learned.picked.get(family.name)) is not None:
                family = replace(
                    family,
                    factors=family.factors[picked],
                    prior=family.prior[picked],
                    values=learned.values[family.name],
                )
            families.append(family)
        if learned.learner:
            weight = self.fit.equation.weight * WEIGHTS[LEARNER_FAMILY]
            families.append(Family(LEARNER_FAMILY, np.zeros((1, 1), dtype=int), np.ones(1), weight))
        return families


@dataclass(frozen=True)
class Scored:
    family: Family
    keys: Ints
    scores: Scores


@dataclass(frozen=True)
class Outcome:
    search: Search
    scored: list[Scored]
    evidence: list[Evidence]
    drawn_residuals: Draws

    @cached_property
    def statistic(self) -> float:
        """The log of the prior-weighted sum of likelihood ratios."""
        return float(logsumexp(np.concatenate([part.log_weight for part in self.evidence])))

    @cached_property
    def keys(self) -> Ints:
        return np.unique(np.concatenate([part.distinct_keys for part in self.evidence]))

    @cached_property
    def by_key(self) -> Floats:
        """The statistic's log share under each key."""
        total = np.full(len(self.keys), -np.inf)
        for part in self.evidence:
            np.logaddexp.at(total, np.searchsorted(self.keys, part.key), part.log_weight)
        return total

    @cached_property
    def _drawn(self) -> tuple[Floats, Floats]:
        total = np.zeros((len(self.keys), self.evidence[0].drawn.shape[1]), dtype=np.float32)
        for part in self.evidence:
            total[np.searchsorted(self.keys, part.distinct_keys)] += part.drawn
        return np.log(total.sum(axis=0, dtype=float)), np.log(total.max(axis=0), dtype=float)

    @property
    def draws(self) -> Floats:
        return self._drawn[0]

    @property
    def strongest_draws(self) -> Floats:
        """Each draw's largest share under one key."""
        return self._drawn[1]


@dataclass(frozen=True)
class Joint:
    """The searches of a model's equations. They share the rows' order and the signs."""

    outcomes: list[Outcome]

    def __post_init__(self) -> None:
        if not self.live:
            raise InputError("The model spans every direction that the test has: it is saturated.")
        if np.isnan(self.statistic) or np.isnan(self.draws).any():
            raise InputError(
                "The test's scores are not finite. Look for extreme values in the data."
            )

    @property
    def live(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.evidence]

    @cached_property
    def statistic(self) -> float:
        return float(logsumexp([outcome.statistic for outcome in self.live]))

    @cached_property
    def draws(self) -> Floats:
        return np.logaddexp.reduce([outcome.draws for outcome in self.live])

    def adjusted_pvalue(self, evidence: float) -> float:
        """How often a draw's strongest key has this much evidence. Never below the test's."""
        strongest = np.max([outcome.strongest_draws for outcome in self.live], axis=0)
        return max(
            bootstrap_pvalue(evidence, strongest), bootstrap_pvalue(self.statistic, self.draws)
        )
