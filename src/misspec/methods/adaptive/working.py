"""Step 1. Variance standardisation, on shuffled rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from misspec.methods.adaptive.bias_correction import bias_corrected
from misspec.methods.adaptive.case_control import as_sampled
from misspec.methods.adaptive.features import Features, build_features
from misspec.models.fit import Fit
from misspec.models.implied import Implied
from misspec.models.power_variance import refitted
from misspec.models.variance_function import ROWS, fixed, variance_function
from misspec.numerics.arrays import Floats, Ints, recode, take
from misspec.numerics.effects import Effects
from misspec.numerics.projection import Projection, scale_rows
from misspec.numerics.randomness import stream
from misspec.numerics.sparse_columns import FEWEST_COLUMNS

# A learner gains little from more rows, and every row that it takes is lost to scoring.
MAX_PART_ROWS = 50_000
# Learned directions are held in memory, so they stop here. That is enough to find one that
# explains 0.003% of the variance.
MAX_LEARNED_ROWS = 2_000_000
# From here on, independent rows are shuffled in runs, which memory serves far faster.
RUN_ROWS, RUN = 50_000, 16
# No row's fitted spread is below this share of the mean, so that none takes all the weight.
SPREAD_FLOOR = 0.4
PILED_SHARE = 0.05


@dataclass(frozen=True)
class Working:
    """A residual is multiplied by `factor`, and a direction by `scale`.

    For a GLM this makes each statistic the score test of adding its direction to the index.
    """

    fit: Fit
    features: Features
    factor: Floats | None
    scale: Floats | None
    # Each shuffled row has this position in the fit.
    order: Ints
    projection: Projection
    # The factor is the fit's own Pearson factor.
    is_pearson: bool = False
    # If these rows are a sample, the table has so many.
    table_rows: int | None = None

    @cached_property
    def scaled_residual(self) -> Floats:
        return scale_rows(self.fit.moments.residual, self.factor)

    @cached_property
    def residual(self) -> Floats:
        return self.projection.of_residual(self.scaled_residual)

    @cached_property
    def implied(self) -> dict[int, Implied]:
        """The sample's implied conditions, by subject."""
        pairs = zip(self.features.implied, self.fit.sample.implied, strict=True)
        return {features[0].subject: condition for features, condition in pairs}

    def projection_on(self, rows: slice) -> Projection:
        """The projection within these rows alone."""
        if self.fit.traits.is_censored or self.fit.traits.has_seen_outcome:
            # This gradient has seen the outcomes, and a direction must not inherit that.
            used = [line.row for line in (*self.features.plain, self.features.index) if line]
            lines = self.features.values[used, rows]
            columns = np.column_stack([np.ones(lines.shape[1]), lines.T])
            return Projection.build(scale_rows(columns, take(self.scale, rows)))
        whole, effects = self.projection, self.projection.effects
        # On whole units, the basis is already free of nested effects.
        serves = whole.basis.dtype == np.float32 and (effects is None or self.has_nested_effects)
        # Dummies are cheaper to project on than their dense basis is.
        serves &= whole.rank < FEWEST_COLUMNS
        if serves and (within := Projection.in_single_precision(whole.basis[rows], None, None)):
            own = effects and Effects([recode(effects.factors[0][rows])], effects.root[rows])
            return replace(within, effects=own)
        # What a partial projection leaves of θ's error would tie these rows to all others.
        moments = replace(self.fit.moments, is_partial=False)
        return moments.projection(self.factor, rows, is_rough=True)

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
        rows = self.table_rows or len(self.fit.sample)
        share = 1.0 if probability is None else 4 * float(np.mean(probability * (1 - probability)))
        effects = self.projection.effects
        return share * max(rows - self.projection.rank - (len(effects.mass) if effects else 0), 1)

    @cached_property
    def parts(self) -> list[slice]:
        """Three runs of whole units. What is learned on some is scored only on later ones."""
        rows, cut_near = len(self.fit.sample), self.fit.sample.dependence.cut_near
        third = min(rows // 3, MAX_PART_ROWS)
        cuts = [cut_near(place) for place in (third, 2 * third)]
        rows = rows if rows <= MAX_LEARNED_ROWS else max(cut_near(MAX_LEARNED_ROWS), *cuts)
        return [slice(*ends) for ends in pairwise([0, *cuts, rows]) if ends[0] < ends[1]]


def standardize_variance(given: Fit, seed: int) -> Working:
    order = _shuffled(given, stream(seed, "adaptive", "order"))
    fit = (again := refitted(as_sampled(given))).reordered(order)
    moments = fit.moments
    factor = pearson = moments.pearson_factor(fit.sample.root_weights)
    features = build_features(fit, factor, given.sample.covariates.columns, order)
    if precision := fitted_precision(fit, features, factor):
        factor = scale_rows(precision(features), factor)
    projection = moments.projection(factor, is_rough=True)
    fit = bias_corrected(fit, factor, projection)
    # A common scale, whatever the outcome's units, keeps single precision in range.
    scale = moments.direction_scale(factor)
    if scale is not None:
        scale = scale / np.sqrt(np.mean(scale**2))
    is_pearson = factor is pearson and again is given
    return Working(fit, features, factor, scale, order, projection, is_pearson)


def fitted_precision(
    fit: Fit, features: Features, factor: Floats | None
) -> Callable[[Features], Floats] | None:
    """One over the spread that the model's own `factor` leaves, as a function of any rows."""
    moments = fit.moments
    # Where the law is known, a fitted spread would only favour the most skewed rows.
    # So it would for predicted counts and costs, where no projection takes up what it favours.
    is_piled = np.mean(moments.outcome[ROWS] == 0) > PILED_SHARE
    is_known = fit.traits.has_known_law or (
        fit.traits.is_fixed and (fit.traits.is_unbounded or is_piled)
    )
    if is_known or not fit.sample.dependence.is_rowwise or moments.is_partial:
        return None
    # With skewed errors, a fit to the squares would follow a few rows, and bias the scores.
    # But where outcomes pile up at zero, a residual's size falls faster than its spread does.
    power = 2 if is_piled else 1
    sizes = np.abs(scale_rows(moments.residual, factor)[ROWS]) ** power
    sizes = sizes.clip(max=np.quantile(sizes, 0.99))

    def lines(own: Features) -> list[Floats]:
        return [own.values[s.row] for s in (own.transformed_index, *own.transformed) if s]

    if (function := variance_function(fixed(sizes), lines(features))) is None:
        return None
    spread = function(lines(features)).astype(float) ** (1 / power)

    def precision(own: Features) -> Floats:
        values = spread if own is features else function(lines(own)).astype(float) ** (1 / power)
        return 1 / (values / spread.mean()).clip(min=SPREAD_FLOOR)

    return precision


def _shuffled(fit: Fit, rng: np.random.Generator) -> Ints:
    dependence, effects, rows = fit.sample.dependence, fit.moments.effects, len(fit.sample)
    if dependence.is_rowwise and rows >= RUN_ROWS:
        runs = RUN * rng.permutation(-(-rows // RUN))[:, None] + np.arange(RUN)
        return runs[runs < rows]
    order = dependence.order(rng)
    if effects is None or dependence.is_rowwise or not dependence.has_plain_units:
        return order
    # Each level's rows go together within their unit, so that sums by level are cheap.
    largest = effects[:, effects.max(axis=0).argmax()][order]
    place = np.cumsum(np.diff(dependence.unit[order], prepend=-1) != 0)
    return order[np.argsort(place * (largest.max() + 1) + largest, kind="stable")]
