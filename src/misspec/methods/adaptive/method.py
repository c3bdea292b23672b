"""The adaptive test behind the method seam."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from misspec.doubts import Doubt
from misspec.methods.adaptive.case_control import CASE_CONTROL
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY
from misspec.methods.adaptive.learned import Learned
from misspec.methods.adaptive.listing import describe_search
from misspec.methods.adaptive.replay import record_search, replay_search
from misspec.methods.adaptive.search import JointSearch, Search
from misspec.methods.base import Method, Recomputed, Stored
from misspec.methods.effective_sample import weights_follow_outcome
from misspec.models.fit import Reading
from misspec.numerics.arrays import Floats
from misspec.numerics.threads import thread_map
from misspec.tables.store import Arrays, by_equation, equation_prefix, of_equation

# The search runs in single precision, whose rounding differs between processors.
TOLERANCE = 2e-3
# The `edge` study finds that the size holds from here on. The parametric bootstrap goes further.
ROWS_PER_PARAMETER = 3
EVENTS_PER_PARAMETER, EVENTS_PER_PARAMETER_IF_DRAWN = 2, 1
FEW_EVENTS = 19
# The residuals of a model with several equations get no bias correction.
EVENTS_PER_PARAMETER_IN_SYSTEMS = 6
# With fewer, uneven noise is modelled too roughly to keep the index clear of the residuals.
EVENTS_PER_PARAMETER_IF_UNEVEN = 8
# Where weights this uneven follow a covariate, a 0/1 outcome's scores stay skewed for longer.
UNEVEN_WEIGHTS, EVENTS_FOR_UNEVEN_WEIGHTS = 0.5, 200


class Adaptive(Method):
    name, revision = "adaptive", 16
    directions: list[Learned]

    @cached_property
    def searches(self) -> list[Search]:
        return thread_map(partial(Search, settings=self.settings), self.fit.related.by_equation)

    @cached_property
    def joint(self) -> JointSearch:
        pairs = zip(self.searches, self.directions, strict=True)
        return JointSearch([search.run(learned, self.settings.n_boot) for search, learned in pairs])

    def learn(self, learner: Any = None) -> None:
        self.directions = [search.learn(learner) for search in self.searches]

    def learned(self) -> Stored:
        columns: dict[str, Any] = {"row": self.searches[0].working.fit.sample.row}
        for number, learned in enumerate(self.directions):
            for family, values in learned.values.items():
                pairs = zip(learned.picked.get(family, [0]), values(), strict=True)
                columns |= {f"{equation_prefix(number)}{family}:{p}": v for p, v in pairs}
        return pd.DataFrame(columns), {}

    def restore(self, learned: Stored) -> None:
        self.directions = []
        for number in range(1 + len(self.fit.further)):
            columns = of_equation(dict(learned[0].drop(columns="row")), number)
            positions: dict[str, list[int]] = {}
            for family, position in (name.split(":") for name in columns):
                positions.setdefault(family, []).append(int(position))
            values: dict[str, Callable[[], Floats]] = {
                family: np.array([columns[f"{family}:{p}"] for p in own]).view
                for family, own in positions.items()
            }
            picked = {
                family: np.array(positions[family]) for family in values if family != LEARNER_FAMILY
            }
            self.directions.append(Learned(values, picked))

    @property
    def statistic(self) -> float:
        return self.joint.statistic

    def terms(self) -> Stored:
        return describe_search(self.joint), {}

    @property
    def draws(self) -> Floats:
        return self.joint.draws

    @property
    def notes(self) -> list[str]:
        found = [self.fit.structure.note] if self.fit.structure.units else []
        return [*super().notes, *found, *[CASE_CONTROL] * weights_follow_outcome(self.fit)]

    @property
    def readings(self) -> Sequence[Reading]:
        return self.fit.structure.readings

    def not_allowed_for(self) -> Iterator[Doubt]:
        return iter(())

    def limits(self, inference: str) -> Iterator[Doubt]:
        effective, is_exact = self.effective, self.joint.live[0].drawn_residuals.is_parametric
        least = EVENTS_PER_PARAMETER_IF_DRAWN if is_exact else EVENTS_PER_PARAMETER
        if self.fit.moments.is_partial:
            least = EVENTS_PER_PARAMETER_IN_SYSTEMS
        is_packed = effective.rows < ROWS_PER_PARAMETER * effective.parameters
        if is_packed or effective.effective_events < least * effective.parameters:
            yield Doubt(
                f"With {effective}, the test can reject a right model too often.",
                "Simplify the model.",
            )
        elif not is_exact and effective.effective_events < FEW_EVENTS:
            cause = f"With {effective}, the test can reject a right model too often."
            # Nothing is projected out of predictions' scores, which are then the most skewed.
            yield Doubt(
                cause, concerns="rejection" if self.fit.traits.is_fixed else "narrow rejection"
            )
        elif self._is_too_uneven:
            yield Doubt(
                f"With {effective} and noise that looks uneven, the test can reject a right model "
                "too often, above all for curvature along the fitted values."
            )
        yield from super().limits(inference)

    @property
    def _is_too_uneven(self) -> bool:
        effective, is_uneven = self.effective, self.searches[0].working.features.is_reweighted
        least = EVENTS_PER_PARAMETER_IF_UNEVEN * effective.parameters
        if self.fit.traits.has_known_law and effective.evenness < UNEVEN_WEIGHTS:
            least = max(least, EVENTS_FOR_UNEVEN_WEIGHTS)
        return is_uneven and effective.effective_events < least

    def replay(self) -> Arrays:
        results = enumerate(self.joint.results)
        return by_equation((k, record_search(own)) for k, own in results if own.bayes_factors)

    def recompute(self, learned: Stored | None, replay: Arrays | None) -> Recomputed:
        if replay is None:
            return Recomputed(
                gap="the statistic and the draws: format 1 stored neither the directions' "
                "definitions nor the multipliers. The p-value follows from the stored draws"
            )
        parts = ((fit, of_equation(replay, k)) for k, fit in enumerate(self.fit.by_equation))
        return joined_replays([replay_search(*part) for part in parts if part[1]])


def joined_replays(parts: list[tuple[float, Floats, Floats]]) -> Recomputed:
    """From each equation's statistic, scores and draws."""
    statistics, scores, draws = zip(*parts, strict=True)
    statistic, drawn = np.logaddexp.reduce(statistics), np.logaddexp.reduce(draws)
    return Recomputed(statistic, np.concatenate(scores), drawn, tolerance=TOLERANCE)
