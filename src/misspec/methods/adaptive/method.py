"""The adaptive test behind the method seam."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from misspec.methods.adaptive.catalogue import LEARNER_FAMILY
from misspec.methods.adaptive.learned import Learned
from misspec.methods.adaptive.listing import describe_search
from misspec.methods.adaptive.replay import record_search, replay_search
from misspec.methods.adaptive.search import JointSearch, Search
from misspec.methods.base import Method, Recomputed, Stored
from misspec.numerics.arrays import Floats
from misspec.numerics.threads import thread_map
from misspec.settings import LEVEL
from misspec.tables.store import Arrays, by_equation, equation_prefix, of_equation

# The search runs in single precision, whose rounding differs between processors.
TOLERANCE = 2e-3
SHUFFLE = "If the rows are independent and only sorted, shuffle them, and test again."
HIDDEN_BY_BLOCKS = (
    "This pass may hide a misfit. Neighbouring rows have like residuals, which the test allowed "
    f"for as dependence, but the way that the table is sorted explains that as well. {SHUFFLE}"
)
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
    name, revision = "adaptive", 15
    directions: list[Learned]

    @cached_property
    def searches(self) -> list[Search]:
        return thread_map(partial(Search, settings=self.settings), self.fit.in_blocks.by_equation)

    @cached_property
    def joint(self) -> JointSearch:
        pairs = zip(self.searches, self.directions, strict=True)
        return JointSearch([search.run(learned, self.settings.n_boot) for search, learned in pairs])

    def learn(self, learner: Any = None) -> None:
        self.directions = [search.learn(learner) for search in self.searches]

    def learned(self) -> Stored:
        columns: dict[str, Any] = {"row": self.searches[0].working.fit.sample.row}
        for number, learned in enumerate(self.directions):
            for family, values in learned.all_values().items():
                pairs = zip(learned.picked.get(family, [0]), values, strict=True)
                columns |= {f"{equation_prefix(number)}{family}:{p}": v for p, v in pairs}
        return pd.DataFrame(columns), {}

    def restore(self, learned: Stored) -> None:
        self.directions = []
        for number in range(1 + len(self.fit.further)):
            columns = of_equation(dict(learned[0].drop(columns="row")), number)
            positions: dict[str, list[int]] = {}
            for family, position in (name.split(":") for name in columns):
                positions.setdefault(family, []).append(int(position))
            values = {f: np.array([columns[f"{f}:{p}"] for p in ps]) for f, ps in positions.items()}
            learner = values.pop(LEARNER_FAMILY).view if LEARNER_FAMILY in values else None
            picked = {family: np.array(positions[family]) for family in values}
            self.directions.append(Learned(values, picked, learner))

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
        if (found := self.fit.neighbours) is None or found.blocks is None:
            return super().notes
        blocks = f"{found.blocks.n_units} blocks of neighbouring rows"
        # Where they do not cope, the warning has said why there are blocks.
        note = f"The p-value is from {blocks}."
        if found.do_blocks_cope:
            note = (
                f"The rows look serially dependent. {found.summary} So the p-value is from "
                f"{blocks}, which allow for that. If you know the groups or the time, declare them."
            )
        is_untold = self.pvalue > LEVEL and not found.may_be_sorted
        return [f"{note} Blocks can hide a misfit. {SHUFFLE}" if is_untold else note]

    def warnings(self, inference: str) -> list[str]:
        if (found := self.fit.neighbours) is None:
            return super().warnings(inference)
        usual = self._settled(inference) if found.do_blocks_cope else super().warnings(inference)
        is_doubtful = found.may_be_sorted and self.pvalue > LEVEL
        return [HIDDEN_BY_BLOCKS, *usual] if is_doubtful else usual

    def cautions(self, inference: str) -> Iterator[str]:
        effective, is_exact = self.effective, self.joint.live[0].drawn_residuals.is_parametric
        least = EVENTS_PER_PARAMETER_IF_DRAWN if is_exact else EVENTS_PER_PARAMETER
        if self.fit.moments.is_partial:
            least = EVENTS_PER_PARAMETER_IN_SYSTEMS
        is_packed = effective.rows < ROWS_PER_PARAMETER * effective.parameters
        if is_packed or effective.effective_events < least * effective.parameters:
            yield (
                f"With {effective}, the test can reject a right model too often. "
                "Simplify the model."
            )
        elif not is_exact and effective.effective_events < FEW_EVENTS:
            yield f"With {effective}, the p-value is rough, and a large one means little."
        elif self._is_too_uneven:
            yield (
                f"With {effective} and noise that looks uneven, the test can reject a right model "
                "too often, above all for curvature along the fitted values."
            )
        yield from super().cautions(inference)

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
