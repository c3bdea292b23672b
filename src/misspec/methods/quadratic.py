"""The GP, KCM and ICM tests: the V-statistic eᵀKe / n, with each one's bootstrap."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from misspec.dependence.split import Split
from misspec.doubts import Doubt
from misspec.errors import Refusal
from misspec.methods.base import Stored
from misspec.methods.effective_sample import has_high_leverage
from misspec.methods.kernels import Kernel, median_distance
from misspec.methods.table import METHODS
from misspec.methods.wild import WildMethod
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, blocks
from misspec.numerics.projection import Projection, scale_rows
from misspec.settings import Settings

MAX_QUADRATIC_ROWS = 20_000
ICM_BANDWIDTH = 2.0
HIGH_LEVERAGE = 0.5
# Small strips skip nearly all of the upper triangle, and stay in the cache.
STRIP_ROWS = (80, 256)
KEPT_ROWS = 3000
DRAW_CELLS, CACHED_DRAW_CELLS = 2**24, 2**15
# Beside a diagonal of ones this is nothing, and it keeps the products out of the subnormals.
NEGLIGIBLE_EXPONENT = -45.0


class _Quadratic(WildMethod):
    default_multiplier = "mammen"
    # Draws are only compared with the statistic, so their last digits do not matter.
    draw_precision: ClassVar[Any] = np.float32
    # From about this many columns on, the kernel matrix is mostly its diagonal.
    many_columns: ClassVar[float] = np.inf
    # With more parameters per event, the draws, projected a second time, can come out too small.
    crowded: ClassVar[float] = 0.25

    def __init__(self, fit: Fit, settings: Settings, split: Split | None = None) -> None:
        super().__init__(fit.pearson, settings)
        self.points = np.ascontiguousarray(fit.sample.covariates.matrix(settings.standardize))
        self.root = fit.sample.root_weights

    @classmethod
    def refuse(cls, model: Model, settings: Settings) -> None:
        if (rows := len(model.sample)) > MAX_QUADRATIC_ROWS:
            raise Refusal(
                f"The {METHODS[cls.name].label} test takes time quadratic in the rows, and is "
                f"limited to {MAX_QUADRATIC_ROWS:,}; the data have {rows:,}. Use method "
                "'adaptive' or 'ocsvm', which scale linearly."
            )
        if not model.sample.dependence.has_plain_units:
            raise Refusal(
                f"The {METHODS[cls.name].label} test's null distribution rests on the kernel's "
                "diagonal, which its multipliers reproduce only for independent rows or one-way "
                "clusters. For time or two-way clusters, use method 'adaptive' or 'ocsvm'."
            )
        super().refuse(model, settings)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.settings.kernel, self.settings.bandwidth or median_distance(self.points))

    @cached_property
    def residual(self) -> Floats:
        return scale_rows(self.fit.moments.residual, self.root)

    def _refit(self) -> Projection | None:
        """What a draw passes through."""
        return self.fit.projection

    @cached_property
    def statistic(self) -> float:
        weighted = scale_rows(self.residual, self.root)
        halves = (weighted[rows] @ strip @ weighted[: rows.stop] for rows, strip in self._strips())
        return float(2 * sum(halves) / len(weighted))

    def terms(self) -> Stored:
        weighted = scale_rows(self.residual, self.root)
        shares = weighted * self.kernel.apply(self.points, self.points, weighted) / len(weighted)
        columns = {"row": self.fit.sample.row, "residual": self.residual, "contribution": shares}
        return pd.DataFrame(columns), {"kernel": asdict(self.kernel)}

    @property
    def n_units(self) -> int:
        return self.fit.sample.dependence.n_units

    @property
    def draws_per_block(self) -> int:
        """A kernel that is kept can meet the draws a few at a time, inside the cache."""
        rows = len(self.points)
        return max(CACHED_DRAW_CELLS // rows, 100) if rows <= KEPT_ROWS else DRAW_CELLS // rows

    def draws_from(self, multipliers: Iterable[Floats]) -> Floats:
        rows, unit, precision = len(self.points), np.abs(self.residual).max(), self.draw_precision
        residual = (self.residual / unit).astype(precision)
        if projection := self._refit():
            basis, dual = (m.astype(precision) for m in (projection.basis, projection.dual))
        kept, forms = list(self._draw_strips()) if rows <= KEPT_ROWS else [], []
        for block in multipliers:
            drawn = self.fit.sample.dependence.on_rows(block)
            drawn *= residual
            if projection:
                drawn = projection.without_effects(drawn.T).T.astype(precision, copy=False)
                drawn -= (drawn @ basis) @ dual.T
            if self.root is not None:
                drawn *= self.root
            halves = np.zeros(len(drawn))
            for part, strip in kept or self._draw_strips():
                halves += np.einsum("ij,ij->i", drawn[:, : part.stop] @ strip.T, drawn[:, part])
            forms.append(2 * halves * unit**2 / rows)
        return np.concatenate(forms)

    def limits(self, inference: str) -> Iterator[Doubt]:
        label, effective = METHODS[self.name].label, self.effective
        if (columns := len(self.fit.sample.covariates.columns)) > self.many_columns:
            yield Doubt(
                f"With {columns} covariates the {label} test misses its level: it rejects too "
                "rarely if rows are many, and far too often if they are few.",
                "The adaptive test holds its level.",
            )
        elif effective.parameters > self.crowded * effective.effective_events:
            yield Doubt(f"With {effective}, the {label} test can reject too often.")
        if self.multiplier == "rademacher":
            yield Doubt(f"With Rademacher multipliers the {label} test can reject far too often.")
        if has_high_leverage(self.fit, HIGH_LEVERAGE):
            yield Doubt(f"A few rows have high leverage, so the {label} test can reject too often.")
        yield from super().limits(inference)

    def _draw_strips(self) -> Iterator[tuple[slice, Floats]]:
        return ((rows, strip.astype(self.draw_precision)) for rows, strip in self._strips())

    def _strips(self) -> Iterable[tuple[slice, Floats]]:
        """K is symmetric, so half of eᵀKe comes from its lower strips, the diagonal's halved."""
        return self._kept_strips if len(self.points) <= KEPT_ROWS else self._fresh_strips()

    @cached_property
    def _kept_strips(self) -> list[tuple[slice, Floats]]:
        return list(self._fresh_strips())

    def _fresh_strips(self) -> Iterator[tuple[slice, Floats]]:
        block = self.kernel.blocks_of(self.points, self.points, NEGLIGIBLE_EXPONENT)
        count = len(self.points)
        for rows in blocks(count, min(max(count // 16, STRIP_ROWS[0]), STRIP_ROWS[1])):
            strip = block(rows, slice(rows.stop))
            strip[:, rows] *= 0.5
            yield rows, strip


class Gp(_Quadratic):
    """Escanciano (2024), "A Gaussian Process Approach to Model Checks"."""

    name, many_columns = "gp", 10

    @cached_property
    def residual(self) -> Floats:
        return self.fit.projection.of_residual(scale_rows(self.fit.moments.residual, self.root))


class Kcm(_Quadratic):
    """Muandet, Jitkrittum and Kübler (2020), the kernel conditional moment test."""

    name, default_multiplier, crowded = "kcm", "normal", np.inf

    def _refit(self) -> None:
        return None

    def limits(self, inference: str) -> Iterator[Doubt]:
        if self.fit.theta:
            yield Doubt(
                "The KCM bootstrap ignores that θ was estimated, so it rejects far less often "
                "than its level says."
            )
        yield from super().limits(inference)


class Icm(_Quadratic):
    """Bierens (1982), the integrated conditional moment test."""

    name, many_columns = "icm", 6

    @cached_property
    def kernel(self) -> Kernel:
        """ICM is defined by its kernel, so the kernel settings do not apply to it."""
        return Kernel("gaussian", ICM_BANDWIDTH)

    def _refit(self) -> Projection:
        """One scoring step, which is exact for a linear model."""
        moments = self.fit.moments
        if moments.slope is None or moments.variance is None:
            return self.fit.projection
        gradient = scale_rows(moments.gradient, self.root)
        return Projection.build(gradient, scale_rows(gradient, 1 / moments.variance))

    def limits(self, inference: str) -> Iterator[Doubt]:
        if self.fit.traits.is_instrumented:
            yield Doubt("With instruments the ICM test rejects less often than its level says.")
        yield from super().limits(inference)
