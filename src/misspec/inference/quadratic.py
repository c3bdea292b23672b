"""The GP, KCM and ICM tests: the V-statistic eᵀKe / n, with each one's bootstrap."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from misspec.arrays import Floats, blocks
from misspec.directions.kernels import Kernel, median_distance
from misspec.errors import InputError
from misspec.inference.multipliers import multiplier_blocks
from misspec.models.base import Fit
from misspec.models.projection import Projection, scale_rows
from misspec.settings import METHOD_LABELS, Settings

MAX_QUADRATIC_ROWS = 20_000
ICM_BANDWIDTH = 2.0
# Small strips skip nearly all of the upper triangle, and stay in the cache.
STRIP_ROWS = (80, 256)
KEPT_ROWS = 3000
DRAW_CELLS, CACHED_DRAW_CELLS = 2**24, 2**15
# Draws are only compared with the statistic, so their last digits do not matter.
DRAW_PRECISION: Any = np.float32
# Beside a diagonal of ones this is nothing, and it keeps the products out of the subnormals.
NEGLIGIBLE_EXPONENT = -45.0


def refuse_too_many_rows(method: str, rows: int) -> None:
    if rows > MAX_QUADRATIC_ROWS:
        raise InputError(
            f"The {METHOD_LABELS[method]} test takes time quadratic in the rows, and is limited to "
            f"{MAX_QUADRATIC_ROWS:,}; the data have {rows:,}. Use method 'adaptive' or 'ocsvm', "
            "which scale linearly."
        )


class QuadraticTest:
    def __init__(self, fit: Fit, method: str, settings: Settings) -> None:
        refuse_too_many_rows(method, len(fit.sample))
        if method != "gp" and fit.about.kind in ("penalised", "moment"):
            raise InputError(
                f"The {METHOD_LABELS[method]} test does not project out the error in θ, so it "
                "cannot hold its size with a penalised fit or your own estimate. "
                "Use method 'adaptive', 'ocsvm' or 'gp'."
            )
        fit = fit.evened
        self.fit, self.method, self.settings = fit, method, settings
        self.points = np.ascontiguousarray(fit.sample.covariates.matrix(settings.standardize))
        # ICM is defined by its kernel, so the kernel settings do not apply to it.
        self.kernel = (
            Kernel("gaussian", ICM_BANDWIDTH)
            if method == "icm"
            else Kernel(settings.kernel, settings.bandwidth or median_distance(self.points))
        )
        self.root = fit.sample.root_weights
        self.residual = scale_rows(fit.moments.residual, self.root)
        if method == "gp":
            self.residual = fit.projection.of_residual(self.residual)

    @cached_property
    def statistic(self) -> float:
        weighted = scale_rows(self.residual, self.root)
        halves = (weighted[rows] @ strip @ weighted[: rows.stop] for rows, strip in self._strips())
        return float(2 * sum(halves) / len(weighted))

    def contributions(self) -> Floats:
        """Each row's share of the statistic."""
        weighted = scale_rows(self.residual, self.root)
        return weighted * self.kernel.apply(self.points, self.points, weighted) / len(weighted)

    def draws(self) -> Floats:
        sample, rows = self.fit.sample, len(self.points)
        unit = np.abs(self.residual).max()
        residual = (self.residual / unit).astype(DRAW_PRECISION)
        if projection := self._refit():
            basis, dual = (m.astype(DRAW_PRECISION) for m in (projection.basis, projection.dual))
        # A kernel that is kept can meet the draws a few at a time, inside the cache.
        kept = list(self._draw_strips()) if rows <= KEPT_ROWS else []
        per_block = max(CACHED_DRAW_CELLS // rows, 100) if kept else DRAW_CELLS // rows
        units, forms = sample.n_clusters or rows, []
        for block in multiplier_blocks(
            self.method, self.settings, units, per_block, DRAW_PRECISION
        ):
            drawn = block if sample.cluster is None else block[:, sample.cluster]
            drawn *= residual
            if projection:
                drawn -= (drawn @ basis) @ dual.T
            if self.root is not None:
                drawn *= self.root
            halves = np.zeros(len(drawn))
            for part, strip in kept or self._draw_strips():
                halves += np.einsum("ij,ij->i", drawn[:, : part.stop] @ strip.T, drawn[:, part])
            forms.append(2 * halves * unit**2 / rows)
        return np.concatenate(forms)

    def _draw_strips(self) -> Iterator[tuple[slice, Floats]]:
        return ((rows, strip.astype(DRAW_PRECISION)) for rows, strip in self._strips())

    def _refit(self) -> Projection | None:
        """What a draw passes through. ICM refits θ by one scoring step, exact for linear models."""
        moments = self.fit.moments
        if self.method == "kcm":
            return None
        if self.method == "gp" or moments.slope is None or moments.variance is None:
            return self.fit.projection
        gradient = scale_rows(moments.gradient, self.root)
        return Projection.build(gradient, scale_rows(gradient, 1 / moments.variance))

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
