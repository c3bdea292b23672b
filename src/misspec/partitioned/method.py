"""The method seam for a table in batches: learn on the sample, sum over the files, conclude."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from misspec.doubts import Doubt
from misspec.lookup import load
from misspec.methods.adaptive.sums import Projected, Totals
from misspec.methods.base import Recomputed, pvalue_of
from misspec.methods.table import METHODS
from misspec.numerics.arrays import Floats
from misspec.partitioned.estimate import whitening_of
from misspec.partitioned.fitted import Fitted
from misspec.partitioned.template import Batch
from misspec.settings import Settings
from misspec.tables.store import Arrays, Record


@dataclass(frozen=True)
class Outcome:
    statistic: float
    draws: Floats
    # The last column is each direction's score, or each group's term.
    terms: pd.DataFrame
    # An audit needs these beside the sums.
    replay: Arrays
    analytic: Record = field(default_factory=dict)


@dataclass(frozen=True)
class SummedEvidence:
    """What a test in batches gives, in the form that a test in memory has."""

    test: "SummedTest"
    statistic: float
    draws: Floats
    numbers: Record

    @property
    def revision(self) -> int:
        return self.test.revision

    @property
    def settings(self) -> Settings:
        return self.test.settings

    @property
    def pvalue(self) -> float:
        return pvalue_of(self.statistic, self.draws, bool(self.test.fitted.impossible))

    @property
    def notes(self) -> list[str]:
        return []

    def analytic(self, variance: str) -> tuple[float, float]:
        return self.numbers[variance]["statistic"], self.numbers[variance]["pvalue"]

    def doubts(self, inference: str) -> list[Doubt]:
        return [] if self.test.fitted.impossible else list(self.test.fitted.about.doubts)


class SummedTest(ABC):
    """`plan` is what `learn` gave. Every job rebuilds the rest from the sample."""

    name: ClassVar[str]
    # Every change that moves a p-value raises this.
    revision: ClassVar[int] = 2

    def __init__(self, fitted: Fitted, settings: Settings) -> None:
        self.fitted, self.settings = fitted, settings

    @abstractmethod
    def learn(self, learner: Any = None) -> Arrays: ...

    @abstractmethod
    def summing(self, plan: Arrays) -> Callable[[Batch], Arrays]:
        """A function from a batch to its sums."""

    @abstractmethod
    def conclude(self, plan: Arrays, sums: Arrays) -> Outcome: ...

    @staticmethod
    @abstractmethod
    def recompute(sums: Arrays, replay: Arrays) -> Recomputed:
        """For the audit, from numbers alone."""


def summed_test(method: str) -> type[SummedTest]:
    return load(METHODS[method].in_batches)


def projected(sums: Arrays) -> Projected:
    """Each direction's score, terms by group and squared norm, once the gradient is projected out.

    The sums are over a basis that is only about orthogonal, and a residual that it has not left.
    """
    whitening, is_used = whitening_of(sums["gram"], sums["rows"].sum()), sums["rows"] > 0
    inside, basis_terms = sums["products"][:, 1:] @ whitening, whitening.T @ sums["basis_terms"]
    score = sums["products"][:, 0] - inside @ basis_terms.sum(axis=1)
    products, none = np.column_stack([score, inside]), np.zeros(len(score))
    totals = Totals(sums["terms"][:, is_used], products, sums["raw_norm"], none)
    return totals.projected(basis_terms[:, is_used])
