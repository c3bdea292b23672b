"""The wild bootstrap of the paper's tests, which multiplies each unit's terms at random."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from misspec.dependence.multipliers import multiplier_blocks
from misspec.dependence.split import Split
from misspec.doubts import Doubt
from misspec.errors import Refusal
from misspec.methods.base import Method, Recomputed, Stored
from misspec.methods.table import METHODS
from misspec.models.fit import Fit
from misspec.models.fitting import is_saturated
from misspec.numerics.arrays import Floats
from misspec.numerics.randomness import stream
from misspec.settings import Settings
from misspec.tables.store import Arrays

# All the multipliers would outweigh the data. The first draws' are stored, within this many cells.
STORED_DRAWS, STORED_CELLS = 19, 2**20
# Beyond both, the `edge` study finds too many rejections.
UNEVEN_WEIGHTS, EVENTS_FOR_UNEVEN_WEIGHTS = 0.35, 200


class WildMethod(Method):
    # This choice reproduces the paper's tables.
    default_multiplier: ClassVar[str] = "rademacher"
    draw_precision: ClassVar[Any] = np.float64

    def __init__(self, fit: Fit, settings: Settings, split: Split | None = None) -> None:
        if fit.sample.implied and is_saturated(fit):
            raise Refusal(
                f"The {METHODS[self.name].label} test sees only the covariates, in which this "
                "model is saturated. Method 'adaptive' also tests lags, and time since adoption."
            )
        super().__init__(fit, settings, split)

    @property
    @abstractmethod
    def n_units(self) -> int: ...

    @property
    @abstractmethod
    def draws_per_block(self) -> int: ...

    @abstractmethod
    def draws_from(self, multipliers: Iterable[Floats]) -> Floats:
        """The statistics of blocks of draws × units, which it may overwrite."""

    @property
    def multiplier(self) -> str:
        return self.settings.multiplier or self.default_multiplier

    def random_bits(self) -> np.random.Generator:
        return stream(self.settings.seed, "bootstrap", self.name)

    def multipliers(self, draws: int) -> Iterator[Floats]:
        sizes = draws, self.n_units, self.draws_per_block
        return multiplier_blocks(self.multiplier, self.random_bits(), *sizes, self.draw_precision)

    @cached_property
    def draws(self) -> Floats:
        return self.draws_from(self.multipliers(self.settings.n_boot))

    def limits(self, inference: str) -> Iterator[Doubt]:
        effective = self.effective
        is_uneven = effective.evenness < UNEVEN_WEIGHTS
        if is_uneven and effective.effective_events < EVENTS_FOR_UNEVEN_WEIGHTS:
            yield Doubt(
                f"A few rows hold most of the weight ({effective}), so the "
                f"{METHODS[self.name].label} test can reject too often."
            )
        yield from self.fit.sample.dependence.check()
        yield from super().limits(inference)

    def replay(self) -> Arrays:
        count = int(np.clip(STORED_CELLS // self.n_units, 1, STORED_DRAWS))
        return {"multipliers": np.vstack(list(self.multipliers(count)))}

    def recompute(self, learned: Stored | None, replay: Arrays | None) -> Recomputed:
        if learned is not None:
            self.restore(learned)
        gap, draws = "", self.draws
        if replay is not None:
            stored = replay["multipliers"]
            fresh = np.vstack(list(self.multipliers(len(stored))))
            if not np.allclose(stored, fresh, atol=1e-4):
                draws = self.draws_from([stored.copy()])
                gap = f"the draws after the first {len(stored)}: the multipliers have since changed"
        terms = self.terms()[0].iloc[:, -1].to_numpy()
        return Recomputed(self.statistic, terms, draws, analytic_results(self), gap)


def analytic_results(test: Method) -> dict[str, dict[str, float]]:
    """The analytic statistic and p-value under each variance, as they are stored."""
    if "analytic" not in METHODS[test.name].inferences:
        return {}
    return {
        variance: dict(zip(("statistic", "pvalue"), test.analytic(variance), strict=True))
        for variance in ("projected", "paper")
    }
