"""Step 1. The adaptive test's view of a fit: rows shuffled, residuals brought to an even scale."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from misspec.methods.adaptive.recentring import recentred
from misspec.methods.adaptive.sources import Sources, build_sources
from misspec.methods.adaptive.spread import modelled_spread
from misspec.models.base import Fit
from misspec.numerics.arrays import Floats, Ints, recode
from misspec.numerics.projection import Projection, scale_rows
from misspec.numerics.randomness import stream

# A learner gains little from more rows, and every row that it takes is lost to scoring.
MAX_PART_ROWS = 50_000


@dataclass(frozen=True)
class Working:
    """A residual is multiplied by `factor`, and a direction by `scale`.

    For a GLM this makes each statistic the score test of adding its direction to the index.
    """

    fit: Fit
    sources: Sources
    factor: Floats | None
    scale: Floats | None
    # Each shuffled row's position in the fit.
    order: Ints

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
    def has_nested_effects(self) -> bool:
        """Whether one factor is absorbed, and each level's rows lie together inside one unit."""
        effects, dependence = self.projection.effects, self.fit.sample.dependence
        if effects is None or len(effects.factors) > 1 or not dependence.has_plain_units:
            return False
        is_together = np.count_nonzero(np.diff(effects.factors[0])) + 1 == len(effects.mass)
        return bool(is_together and dependence.nests(effects.factors[0]))

    @cached_property
    def information(self) -> float:
        """How many rows of even noise the data are worth, beyond the parameters."""
        probability = self.fit.moments.probability
        rows = len(self.fit.sample)
        share = 1.0 if probability is None else 4 * float(np.mean(probability * (1 - probability)))
        effects = self.projection.effects
        return share * max(rows - self.projection.rank - (len(effects.mass) if effects else 0), 1)

    @cached_property
    def parts(self) -> list[slice]:
        """Three runs of whole units. What is learned on some is scored only on later ones."""
        rows = len(self.fit.sample)
        third = min(rows // 3, MAX_PART_ROWS)
        cuts = [self.fit.sample.dependence.cut_near(place) for place in (third, 2 * third)]
        return [slice(*ends) for ends in pairwise([0, *cuts, rows]) if ends[0] < ends[1]]


def even_the_noise(fit: Fit, seed: int) -> Working:
    order = fit.sample.dependence.order(stream(seed, "adaptive", "order"))
    if (
        fit.moments.effects is not None
        and not fit.sample.dependence.is_rowwise
        and fit.sample.dependence.has_plain_units
    ):
        # Each level's rows together, within their unit, so that sums by level are cheap.
        largest = fit.moments.effects[order, fit.moments.effects.max(axis=0).argmax()]
        order = order[np.lexsort((largest, recode(fit.sample.dependence.unit[order])))]
    fit = fit.take(order)
    moments = fit.moments
    factor = fit.sample.root_weights
    if moments.variance is not None:
        factor = scale_rows(moments.variance**-0.5, factor)
    sources = build_sources(fit, factor)
    if moments.probability is None and fit.sample.dependence.is_rowwise and not moments.is_partial:
        spread = modelled_spread(scale_rows(moments.residual, factor), sources)
        if spread is not None:
            factor = scale_rows(1 / spread, factor)
    fit = recentred(fit, factor)
    # A common scale, whatever the outcome's units, keeps single precision in range.
    scale = factor if moments.slope is None else scale_rows(moments.slope, factor)
    if scale is not None:
        scale = scale / np.sqrt(np.mean(scale**2))
    return Working(fit, sources, factor, scale, order)
