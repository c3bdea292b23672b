"""The GP, KCM and ICM tests: the V-statistic eᵀKe / n, with each one's bootstrap."""

from functools import cached_property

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
STRIP_ROWS = 64
STRIPS_IN_LARGE_SAMPLES = 32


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
        return float(self._forms(self.residual[None, :])[0])

    def contributions(self) -> Floats:
        """Each row's share of the statistic."""
        weighted = scale_rows(self.residual, self.root)
        return weighted * self.kernel.apply(self.points, self.points, weighted) / len(weighted)

    def draws(self) -> Floats:
        sample, projection = self.fit.sample, self._refit()
        units = sample.n_clusters or len(sample)
        forms = []
        for block in multiplier_blocks(self.method, self.settings, units, len(sample)):
            residuals = block if sample.cluster is None else block[:, sample.cluster]
            residuals *= self.residual
            if projection is not None:
                residuals -= (residuals @ projection.basis) @ projection.dual.T
            forms.append(self._forms(residuals))
        return np.concatenate(forms)

    def _refit(self) -> Projection | None:
        """What a draw passes through. ICM refits θ by one scoring step, exact for linear models."""
        moments = self.fit.moments
        if self.method == "kcm":
            return None
        if self.method == "gp" or moments.slope is None or moments.variance is None:
            return self.fit.projection
        gradient = scale_rows(moments.gradient, self.root)
        return Projection.build(gradient, scale_rows(gradient, 1 / moments.variance))

    def _forms(self, residuals: Floats) -> Floats:
        """eᵀKe / n for each row e. K is symmetric, so only its lower strips are formed."""
        if self.root is not None:
            residuals = residuals * self.root
        rows = len(self.points)
        total = np.zeros(len(residuals))
        for strip in blocks(rows, max(STRIP_ROWS, rows // STRIPS_IN_LARGE_SAMPLES)):
            kernel = self.kernel.matrix(self.points[strip], self.points[: strip.stop])
            kernel[:, strip] *= 0.5
            smoothed = residuals[:, : strip.stop] @ kernel.T
            total += np.einsum("ij,ij->i", smoothed, residuals[:, strip])
        return 2 * total / rows
