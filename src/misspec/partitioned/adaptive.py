"""The adaptive test in batches."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from misspec.methods.adaptive.listing import describe_search
from misspec.methods.adaptive.method import joined_replays
from misspec.methods.adaptive.replay import record_draws, record_hypotheses, replay_rounds
from misspec.methods.adaptive.scoring import OWN_VARIANCE_SHARE
from misspec.methods.adaptive.search import JointSearch
from misspec.methods.base import Recomputed
from misspec.partitioned.equation import PER_DIRECTION, SummedEquation, standardised, with_learner
from misspec.partitioned.method import Outcome, SummedTest
from misspec.partitioned.template import Batch
from misspec.tables.store import Arrays, by_equation, of_equation


class SummedAdaptive(SummedTest):
    name = "adaptive"

    @cached_property
    def equations(self) -> list[SummedEquation]:
        count = 1 + len(self.fitted.sample.fit.further)
        return [SummedEquation(self.fitted, number, self.settings) for number in range(count)]

    def of_each(self, function: Callable[[SummedEquation], Arrays]) -> Arrays:
        return by_equation((one.number, function(one)) for one in self.equations)

    @np.errstate(invalid="ignore")
    def learn(self, learner: Any = None) -> Arrays:
        return self.of_each(lambda equation: equation.learn(learner))

    def summing(self, plan: Arrays) -> Callable[[Batch], Arrays]:
        plans = [of_equation(plan, equation.number) for equation in self.equations]
        return lambda batch: self.of_each(lambda one: one.sums(plans[one.number], batch))

    def searched(self, plan: Arrays, sums: Arrays) -> tuple[JointSearch, list[Any]]:
        """The search, and each equation's standardised sums."""
        own = (e.result(*(of_equation(a, e.number) for a in (plan, sums))) for e in self.equations)
        results, found = zip(*own, strict=True)
        return JointSearch(list(results)), list(found)

    def conclude(self, plan: Arrays, sums: Arrays) -> Outcome:
        joint = self.searched(plan, sums)[0]

        def replay(equation: SummedEquation) -> Arrays:
            result, own = joint.results[equation.number], of_equation(plan, equation.number)
            if not result.bayes_factors:
                return {}
            scores = [scored.scores for scored in result.scored]
            return {
                **record_hypotheses(result),
                **{name: own[name] for name in (f"learner.{n}" for n in PER_DIRECTION)},
                **{n: np.concatenate([getattr(s, n) for s in scores]) for n in ("live", "floor")},
                **record_draws(result.drawn_residuals),
                "is_clustered": np.array(self.fitted.is_clustered),
                "own_share": np.array(OWN_VARIANCE_SHARE),
            }

        return Outcome(joint.statistic, joint.draws, describe_search(joint), self.of_each(replay))

    @staticmethod
    def recompute(sums: Arrays, replay: Arrays) -> Recomputed:
        found, number = [], 0
        while own := of_equation(sums, number):
            if stored := of_equation(replay, number):
                parts = standardised(with_learner(own, stored), bool(stored["is_clustered"]))
                score, terms, norm, floor = (
                    v[stored["live"]] for v in (*parts[:3], stored["floor"])
                )
                share = stored["own_share"]
                z = score / np.sqrt((1 - share) * norm + share * np.sum(terms**2, axis=1))
                scaled = (terms / np.sqrt(floor)[:, None]).astype(np.float32)
                found.append(replay_rounds(z, scaled, 0 * z, stored))
            number += 1
        return joined_replays(found)
