"""The adaptive test behind the method seam."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from misspec.methods.adaptive.catalogue import SHAPELESS
from misspec.methods.adaptive.learned import Learned
from misspec.methods.adaptive.listing import describe_directions
from misspec.methods.adaptive.replay import record_search, replay_search
from misspec.methods.adaptive.search import Outcome, Search
from misspec.methods.base import Method, Recomputed, Stored
from misspec.methods.strain import Strain
from misspec.numerics.arrays import Floats
from misspec.tables.store import Arrays

# The search runs in single precision, whose rounding differs between processors.
TOLERANCE = 2e-3
# Where the `edge` study finds that the size holds. Outcomes drawn from the model go further.
ROWS_PER_PARAMETER = 3
EVENTS_PER_PARAMETER, EVENTS_PER_PARAMETER_IF_DRAWN = 2, 1
FEW_EVENTS = 19


class Adaptive(Method):
    name, revision = "adaptive", 2
    directions: Learned

    @cached_property
    def search(self) -> Search:
        return Search(self.fit, self.settings)

    @cached_property
    def outcome(self) -> Outcome:
        return self.search.run(self.directions, self.settings.n_boot)

    def learn(self, learner: Any = None) -> None:
        self.directions = self.search.learn(learner)

    def learned(self) -> Stored:
        columns: dict[str, Any] = {"row": self.search.working.fit.sample.row}
        for family, values in self.directions.values.items():
            positions = self.directions.picked.get(family, [0])
            columns |= {f"{family}:{p}": v for p, v in zip(positions, values, strict=True)}
        return pd.DataFrame(columns), {}

    def restore(self, learned: Stored) -> None:
        table = learned[0].drop(columns="row")
        positions: dict[str, list[int]] = {}
        for name in table.columns:
            family, _, position = name.partition(":")
            positions.setdefault(family, []).append(int(position))
        self.directions = Learned(
            {f: np.array([table[f"{f}:{p}"] for p in chosen]) for f, chosen in positions.items()},
            {f: np.array(chosen) for f, chosen in positions.items() if f not in SHAPELESS},
        )

    @property
    def statistic(self) -> float:
        return self.outcome.statistic

    def terms(self) -> Stored:
        return describe_directions(self.outcome), {}

    @property
    def draws(self) -> Floats:
        return self.outcome.draws

    def cautions(self, inference: str) -> Iterator[str]:
        strain, is_exact = Strain.of(self.fit), self.outcome.drawn_residuals.are_fresh
        least = EVENTS_PER_PARAMETER_IF_DRAWN if is_exact else EVENTS_PER_PARAMETER
        is_packed = strain.rows < ROWS_PER_PARAMETER * strain.parameters
        if is_packed or strain.effective_events < least * strain.parameters:
            yield f"With {strain}, the test can reject a right model too often. Simplify the model."
        elif not is_exact and strain.effective_events < FEW_EVENTS:
            yield f"With {strain}, the p-value is rough, and a large one means little."

    def replay(self) -> Arrays:
        return record_search(self.outcome)

    def recompute(self, learned: Stored | None, replay: Arrays | None) -> Recomputed:
        if replay is None:
            return Recomputed(
                gap="the statistic and the draws: format 1 stored neither the directions' "
                "definitions nor the multipliers. The p-value follows from the stored draws"
            )
        statistic, scores, draws = replay_search(self.fit, replay)
        return Recomputed(statistic, scores, draws, tolerance=TOLERANCE)
