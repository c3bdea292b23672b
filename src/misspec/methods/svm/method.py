"""The ν-SVM and one-class SVM tests: learn on the training rows, score on the others."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from misspec.dependence.multipliers import signed_sums
from misspec.dependence.split import Split
from misspec.doubts import Doubt
from misspec.methods.base import Recomputed, Stored
from misspec.methods.effective_sample import has_high_leverage
from misspec.methods.kernels import Kernel
from misspec.methods.svm.direction import SvmDirection, learn_svm_direction
from misspec.methods.svm.score import Score, score_direction
from misspec.methods.table import METHODS
from misspec.methods.wild import WildMethod
from misspec.models.covariates import Covariates
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.settings import Settings
from misspec.tables.store import Arrays

# A block of multipliers this large stays in the cache.
DRAW_CELLS = 2**16
# With more parameters per event, the shrinkage of fitted residuals shows in the size.
CROWDED = 0.12
HIGH_LEVERAGE = 0.25
UNSTEADY = (
    "With ridge=0 the ν-SVM's direction is what the solver's tolerance leaves, so its p-value, "
    "though valid, moves with the data's last digits."
)
# Single precision is this exact. It serves if the projection leaves that share of the direction.
ROUGH_TOLERANCE, ROUGH_SHARE = 1e-4, 0.003
SUPPORT_COLUMNS = ("alpha", "label", "shifted")


class _Svm(WildMethod):
    two_classes: ClassVar[bool]
    split: Split
    direction: SvmDirection

    def __init__(self, fit: Fit, settings: Settings, split: Split | None = None) -> None:
        sample = fit.sample
        others = tuple(v for v in sample.covariates.variables if v.name != sample.time)
        if sample.time and others:
            # The training rows come first, so a bump in time would miss all the test rows.
            fit = replace(fit, sample=replace(sample, covariates=Covariates(others)))
        super().__init__(fit, settings, split)

    def learn(self, learner: Any = None) -> None:
        train = self.split.train
        self.direction = learn_svm_direction(self.fit, train, self.two_classes, self.settings)

    def learned(self) -> Stored:
        direction = self.direction
        columns = {name: getattr(direction, name) for name in (*SUPPORT_COLUMNS, "eta")}
        table = pd.DataFrame({"row": self.fit.sample.row[direction.support], **columns})
        return table, {"kernel": asdict(direction.kernel)}

    def restore(self, learned: Stored) -> None:
        table, record = learned
        self.direction = SvmDirection(
            Kernel(**record["kernel"]),
            np.searchsorted(self.fit.sample.row, table["row"].to_numpy()),
            *(table[name].to_numpy() for name in SUPPORT_COLUMNS),
        )

    def _exact_values(self) -> Floats:
        return self.direction.values(self.fit.sample.covariates.matrix(self.settings.standardize))

    @cached_property
    def _rough_values(self) -> Floats | None:
        return self.direction.rough_values(self.fit.sample.covariates, self.settings.standardize)

    @cached_property
    def score(self) -> Score:
        if self._rough_values is not None:
            score = score_direction(self.fit, self.split.test, self._rough_values)
            if np.linalg.norm(score.projected_direction) > ROUGH_SHARE * np.linalg.norm(
                score.direction
            ):
                return score
            self._rough_values = None
        return score_direction(self.fit, self.split.test, self._exact_values())

    def replay(self) -> Arrays:
        stored = super().replay()
        return stored if self._rough_values is None else stored | {"direction": self._rough_values}

    def recompute(self, learned: Stored | None, replay: Arrays | None) -> Recomputed:
        """Single precision rounds differently on each processor. So stored values are set against
        exact ones, and only then used."""
        assert learned is not None
        self.restore(learned)
        exact, stored = self._exact_values(), (replay or {}).get("direction", np.empty(0))
        margin = ROUGH_TOLERANCE * np.abs(exact).max()
        is_close = stored.shape == exact.shape and np.abs(stored - exact).max() <= margin
        self.score = score_direction(self.fit, self.split.test, stored if is_close else exact)
        return super().recompute(None, replay)

    @property
    def statistic(self) -> float:
        return self.score.root_n_mean

    def analytic(self, variance: str) -> tuple[float, float]:
        pvalue = 0.0 if self.fit.about.impossible else self.score.analytic_pvalue(variance)
        return self.score.chi_square(variance), pvalue

    def terms(self) -> Stored:
        score = self.score
        columns = {
            "row": self.fit.sample.row[self.split.test],
            "projected_residual": score.projected_residual,
            "direction": score.direction,
            "projected_direction": score.projected_direction,
            **score.dependence.labels,
            "contribution": score.contribution,
        }
        return pd.DataFrame(columns), {}

    @property
    def n_units(self) -> int:
        return len(self.score.drawn_terms)

    @property
    def draws_per_block(self) -> int:
        return DRAW_CELLS // self.n_units

    def draws_from(self, multipliers: Iterable[Floats]) -> Floats:
        terms = self._terms
        return np.abs(np.concatenate([block @ terms for block in multipliers]))

    @property
    def _terms(self) -> Floats:
        return self.score.drawn_terms / np.sqrt(len(self.score.contribution))

    @cached_property
    def draws(self) -> Floats:
        if self.multiplier != "rademacher":
            return super().draws
        return np.abs(signed_sums(self.random_bits(), self.settings.n_boot, self._terms))

    def limits(self, inference: str) -> Iterator[Doubt]:
        fit, label = self.fit, METHODS[self.name].label
        if inference == "analytic" and self.settings.variance == "paper":
            yield Doubt(
                "The paper's variance is too large when the model has an intercept, and the "
                "p-value with it.",
                "variance='projected' corrects that.",
            )
        if (effective := self.effective).parameters > CROWDED * effective.effective_events:
            yield Doubt(
                f"With {effective}, the {label} test can reject too often.",
                "The adaptive test corrects for that.",
            )
        elif has_high_leverage(fit, HIGH_LEVERAGE):
            yield Doubt(
                f"A few rows have high leverage, so the {label} test can reject too often.",
                "The adaptive test corrects for that.",
            )
        if self.settings.theta_from == "train" and not fit.traits.is_linear:
            yield Doubt("In a nonlinear model, θ from few training rows can distort the size.")
        yield from super().limits(inference)


class NuSvm(_Svm):
    name, revision, two_classes = "nusvm", 3, True

    def limits(self, inference: str) -> Iterator[Doubt]:
        yield from (
            [] if self.settings.ridge else [Doubt(UNSTEADY, "The default ridge steadies it.")]
        )
        yield from super().limits(inference)


class OneClassSvm(_Svm):
    name, revision, two_classes = "ocsvm", 2, False
