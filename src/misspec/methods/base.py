"""The method seam. `spec_test`, the workflow, the audit and the simulations all go through it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from misspec.dependence.split import Split
from misspec.doubts import Doubt
from misspec.errors import Refusal
from misspec.methods.effective_sample import (
    EffectiveSample,
    error_powers,
    extreme_skewness,
    may_lack_its_tail,
    weights_follow_outcome,
)
from misspec.methods.table import METHODS
from misspec.models.base import Model
from misspec.models.fit import Fit, Reading
from misspec.numerics.arrays import Floats
from misspec.settings import Settings
from misspec.tables.store import Arrays, Record

# This is a table, and what is stored in its metadata.
Stored = tuple[pd.DataFrame, Record]
OUTCOME_WEIGHTS = Doubt(
    "The weights depend on the outcome, as in a case-control sample, so this test can reject a "
    "right model too often.",
    "The adaptive test allows for that, on a table that is loaded.",
    "rejection",
)


@dataclass(frozen=True)
class Recomputed:
    """What an audit gets from a test's stored inputs. It compares whatever is not None."""

    statistic: float | None = None
    # This is the last column of `Method.terms`.
    terms: Floats | None = None
    # These may be only the first draws.
    draws: Floats | None = None
    analytic: Record = field(default_factory=dict)
    # This says what could not be recomputed, and why.
    gap: str = ""
    tolerance: float = 1e-7


class Method(ABC):
    """One test of one fit. The steps are `learn` or `restore`, `statistic`, then `draws`."""

    name: ClassVar[str]
    # Every change that moves a p-value raises this. Results record it.
    revision: ClassVar[int] = 1

    def __init__(self, fit: Fit, settings: Settings, split: Split | None = None) -> None:
        self.fit, self.settings, self.split = fit, settings, split

    @classmethod
    def refuse(cls, model: Model, settings: Settings) -> None:
        """Raise if this test cannot serve the model. It runs before the model is fitted."""
        entry = METHODS[cls.name]
        if model.traits.has_several_residuals and not entry.takes_several_residuals:
            raise Refusal(
                f"The {entry.label} test needs one residual for each row, and this model has "
                "several. Use method 'adaptive'."
            )
        if model.traits.has_own_theta and not entry.projects:
            raise Refusal(
                f"The {entry.label} test does not project out the error in θ, so it "
                "cannot hold its size with a penalised fit or your own estimate. "
                "Use method 'adaptive', 'ocsvm' or 'gp'."
            )

    def learn(self, learner: Any = None) -> None:  # noqa: B027
        """Learn where to look, if this test does."""

    def learned(self) -> Stored:
        raise NotImplementedError

    def restore(self, learned: Stored) -> None:
        raise NotImplementedError

    @property
    @abstractmethod
    def statistic(self) -> float:
        """The statistic that the bootstrap calibrates."""

    def analytic(self, variance: str) -> tuple[float, float]:
        """A statistic and its p-value without a bootstrap, where the table lists that."""
        raise NotImplementedError

    @abstractmethod
    def terms(self) -> Stored:
        """The statistic's parts, for a reader to check."""

    @property
    @abstractmethod
    def draws(self) -> Floats:
        """The statistic under the null hypothesis."""

    @property
    def pvalue(self) -> float:
        return pvalue_of(self.statistic, self.draws, bool(self.fit.about.impossible))

    @abstractmethod
    def replay(self) -> Arrays:
        """What `recompute` needs beyond the other files, whatever a later revision changes."""

    @abstractmethod
    def recompute(self, learned: Stored | None, replay: Arrays | None) -> Recomputed:
        """Recompute the stored numbers for the audit. Format 1 has no `replay`."""

    @cached_property
    def effective(self) -> EffectiveSample:
        return EffectiveSample.of(self.fit)

    @property
    def notes(self) -> list[str]:
        """What this test did that the reader did not ask for."""
        if not self.fit.about.impossible:
            return []
        return ["An outcome that was predicted to be impossible sets the p-value, by itself."]

    @property
    def readings(self) -> Sequence[Reading]:
        """The second readings that this test takes. The paper's tests take none."""
        return ()

    def doubts(self, inference: str) -> list[Doubt]:
        """Why its verdict may be unsound: the fit's own doubts, and then the test's. An
        impossible outcome leaves none."""
        if self.fit.about.impossible:
            return []
        return [*self.fit.about.doubts, *self.not_allowed_for(), *self.limits(inference)]

    def not_allowed_for(self) -> Iterator[Doubt]:
        """What the structure stage found, and this test's published form does not cover."""
        structure = self.fit.structure
        yield from filter(None, [structure.doubt])
        yield from (reading.doubt for reading in structure.readings)
        yield from [OUTCOME_WEIGHTS] if weights_follow_outcome(self.fit) else []

    def limits(self, inference: str) -> Iterator[Doubt]:
        """Where this fit lies outside the range in which the test's size holds."""
        yield from skewness_doubts(error_powers(self.fit))


def skewness_doubts(powers: Floats) -> Iterator[Doubt]:
    if skewness := extreme_skewness(powers):
        cause = f"The errors are very skewed (skewness {skewness:.1f}) for so few rows"
        if may_lack_its_tail(powers):
            cause += ", and fall short as if the sample had missed a few huge outcomes."
            yield Doubt(
                cause, "Test more rows, or predictions of a quantile or of a log.", "rejection"
            )
        else:
            yield Doubt(f"{cause}, so the test can reject right predictions too often.")


def bootstrap_pvalue(statistic: float, draws: Floats) -> float:
    """A draw that ties with the statistic, up to rounding, counts against rejection."""
    return (int(np.sum(draws >= statistic - 1e-12 * abs(statistic))) + 1) / (len(draws) + 1)


def pvalue_of(statistic: float, draws: Floats, is_impossible: bool) -> float:
    """No draw has an impossible outcome, so data that have one lie beyond them all."""
    return 1 / (len(draws) + 1) if is_impossible else bootstrap_pvalue(statistic, draws)
