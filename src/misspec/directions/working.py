"""The adaptive test's view of a fit: rows shuffled, residuals brought to an even scale."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from misspec.arrays import Floats
from misspec.directions.sources import Sources, build_sources
from misspec.directions.split import cut_near, shuffled_rows
from misspec.models.base import Fit
from misspec.models.projection import Projection, orthonormalize, scale_rows
from misspec.randomness import stream

MAX_PART_ROWS = 50_000
SPREAD_ROWS = 20_000
SPREAD_TERMS = 3
SPREAD_T_TO_ENTER = 3.5
SPREAD_FLOOR = 0.4


@dataclass(frozen=True)
class Working:
    """A residual is multiplied by `factor`, and a direction by `scale`.

    For a GLM this makes each statistic the score test of adding its direction to the index.
    """

    fit: Fit
    sources: Sources
    factor: Floats | None
    scale: Floats | None

    @cached_property
    def projection(self) -> Projection:
        return self.fit.moments.projection(self.factor)

    @cached_property
    def scaled_residual(self) -> Floats:
        return scale_rows(self.fit.moments.residual, self.factor)

    @cached_property
    def residual(self) -> Floats:
        return self.projection.of_residual(self.scaled_residual)

    @cached_property
    def parts(self) -> list[slice]:
        """Three runs of whole clusters. What is learned on some is scored only on later ones."""
        rows = len(self.fit.sample)
        third = min(rows // 3, MAX_PART_ROWS)
        cuts = [cut_near(place, self.fit.sample.cluster) for place in (third, 2 * third)]
        return [slice(*ends) for ends in pairwise([0, *cuts, rows]) if ends[0] < ends[1]]


def prepare(fit: Fit, seed: int) -> Working:
    order = shuffled_rows(fit.sample, stream(seed, "adaptive", "order"))
    fit = fit.take(order)
    sources, moments = build_sources(fit), fit.moments
    factor = fit.sample.root_weights
    if moments.variance is not None:
        factor = scale_rows(moments.variance**-0.5, factor)
    if moments.probability is None and fit.sample.cluster is None:
        spread = _modelled_spread(scale_rows(moments.residual, factor), sources)
        if spread is not None:
            factor = scale_rows(1 / spread, factor)
    # A common scale, whatever the outcome's units, keeps single precision in range.
    scale = factor if moments.slope is None else scale_rows(moments.slope, factor)
    if scale is not None:
        scale = scale / np.sqrt(np.mean(scale**2))
    return Working(fit, sources, factor, scale)


def _modelled_spread(residual: Floats, sources: Sources) -> Floats | None:
    """Clear heteroskedasticity, by forward selection, so that noisy rows can count for less.

    Each row's value leaves that row out: with skewed errors, a weight that saw its own residual
    would bias the score. A wrong model costs power only.
    """
    rows = slice(0, SPREAD_ROWS)
    size = np.abs(residual[rows])
    size = np.minimum(size, np.quantile(size, 0.99))
    used = [source.row for source in (*sources.tamed, sources.tamed_index) if source]
    count = len(used)

    def term(j: int, rows: slice) -> Floats:
        values = sources.values[used[j % count], rows].astype(float).clip(-3, 3)
        return values if j < count else np.abs(values)

    candidates = np.column_stack([term(j, rows) for j in range(2 * count)])
    chosen: list[int] = []
    while True:
        basis, transform = orthonormalize(
            np.column_stack([np.ones(len(size)), candidates[:, chosen]])
        )
        left = size - basis @ (basis.T @ size)
        fresh = candidates - basis @ (basis.T @ candidates)
        norms = np.einsum("ij,ij->j", fresh, fresh)
        gains = np.where(norms > 1e-6 * len(size), (left @ fresh) ** 2 / (norms + 1e-300), 0)
        if len(chosen) == SPREAD_TERMS or gains.max() <= SPREAD_T_TO_ENTER**2 * left.var():
            break
        chosen.append(int(gains.argmax()))
    if not chosen:
        return None
    intercept, *slopes = transform @ (basis.T @ size)
    spread = intercept + sum(b * term(j, slice(None)) for b, j in zip(slopes, chosen, strict=True))
    leverage = np.einsum("ij,ij->i", basis, basis).clip(max=0.5)
    spread[rows] -= left * leverage / (1 - leverage)
    return np.maximum(spread / size.mean(), SPREAD_FLOOR)
