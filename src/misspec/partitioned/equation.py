"""One equation's adaptive search: set up on the sample, and summed on every batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from misspec.errors import InputError
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY, DirectionFamily
from misspec.methods.adaptive.draws import UnitTerms, group_draws
from misspec.methods.adaptive.feasible_gls import NEGLIGIBLE_BIAS
from misspec.methods.adaptive.features import Features, build_features, features_on
from misspec.methods.adaptive.learned import ALWAYS_IN_FULL, Learned, learn_on_first_part
from misspec.methods.adaptive.search import Search, SearchResult
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.sums import DIRECTION_BLOCK, Projected, Sums
from misspec.methods.adaptive.working import Working, fitted_precision
from misspec.models.fit import Fit
from misspec.numerics.arrays import ALL_ROWS, blocks, take
from misspec.numerics.projection import Projection, scale_rows, unfitted
from misspec.partitioned.estimate import whitening_of
from misspec.partitioned.fitted import Fitted
from misspec.partitioned.method import projected
from misspec.partitioned.template import Batch
from misspec.settings import Settings
from misspec.tables.store import Arrays, prefixed, under

# So many plain products are scored on every row. Of a larger family, the sample picks these few.
MOST_PRODUCTS, SURVIVORS = 5000, 8
PER_DIRECTION = ("terms", "products", "raw_norm")


class SummedEquation:
    def __init__(self, fitted: Fitted, number: int, settings: Settings) -> None:
        self.fitted, self.number, self.settings = fitted, number, settings
        fit = fitted.sample.fit.by_equation[number]
        if self._is_index_noise(fit):
            fit = replace(fit, moments=replace(fit.moments, index=None))
        order, moments = np.arange(len(fit.sample)), fit.moments
        factor = moments.pearson_factor(fitted.sample.root_weights)
        features = build_features(fit, factor, fit.sample.covariates.columns, order, is_sample=True)
        self.precision = fitted_precision(fit, features, factor)
        factor = self._factor(fitted.sample, features)
        scale = moments.direction_scale(factor)
        # These keep single precision in range. Extremes would only blur them.
        some = slice(fitted.template.random_rows)
        sizes = scale_rows(moments.residual, factor), np.ones(1) if scale is None else scale
        self.units = [float(np.sqrt(np.mean(size[some] ** 2))) for size in sizes]
        scale = None if scale is None else scale / self.units[1]
        projection = moments.projection(factor)
        working = Working(fit, features, factor, scale, order, projection, table_rows=fitted.rows)
        self.search = Search(fit, settings, working)

    def _is_index_noise(self, fit: Fit) -> bool:
        """Shapes of an index that is mostly its own error could look like misfit."""
        moments, some = fit.moments, slice(self.fitted.template.random_rows)
        if moments.index is None or not fit.theta:
            return False
        factor = take(moments.pearson_factor(fit.sample.root_weights), some)
        index = moments.index[some] - moments.index[some].mean()
        signal = np.mean(scale_rows(scale_rows(index, take(moments.slope, some)), factor) ** 2)
        noise = len(fit.theta) ** 2 * np.mean(scale_rows(moments.residual[some], factor) ** 2)
        return bool(NEGLIGIBLE_BIAS**2 * signal * self.fitted.units < noise)

    def features_of(self, batch: Batch) -> Features:
        index = batch.fit.by_equation[self.number].moments.index
        return features_on(self.search.working.features, batch.variables, index)

    def _factor(self, batch: Batch, features: Features) -> Any:
        factor = batch.fit.by_equation[self.number].moments.pearson_factor(batch.root_weights)
        return scale_rows(self.precision(features), factor) if self.precision else factor

    def factor_and_scale(self, batch: Batch, features: Features) -> tuple[Any, Any]:
        factor = self._factor(batch, features)
        scale = batch.fit.by_equation[self.number].moments.direction_scale(factor)
        return factor, None if scale is None else scale / self.units[1]

    def learn(self, learner: Any) -> Arrays:
        """The learner's direction is zero beyond the sample, so its sums are made here."""
        search, sample, working = self.search, self.fitted.sample, self.search.working
        screened = [family for family in search.structured if _needs_screening(family)]
        picked, predict = learn_on_first_part(
            working, search.shapes, screened, SURVIVORS, self.settings, learner
        )
        last = sample.units[working.parts[0]].max(keepdims=True)
        rest = slice(working.parts[0].stop, self.fitted.template.random_rows)
        values = np.zeros(len(sample.units))
        if rest.start < rest.stop:
            values[rest] = predict(rest) * (sample.units[rest] > last)
        values = scale_rows(values / (np.abs(values).max() or 1.0), working.scale)
        factor, moments = working.factor, working.fit.moments
        residual = scale_rows(moments.residual, factor) / self.units[0]
        basis = self.fitted.estimate.basis(moments.gradient, factor)
        own = {
            "values": values.astype(np.float32),
            "terms": np.bincount(sample.group, values * residual, sample.groups)[None],
            "products": np.append(values @ residual, values @ basis)[None],
            "raw_norm": np.array([values @ values]),
        }
        shapes = {"shapes": np.array(search.shapes.table, dtype=float), "last_unit": last}
        return shapes | prefixed("picked.", picked) | prefixed("learner.", own)

    def learned(self, plan: Arrays) -> Learned:
        shapes = np.array(self.search.shapes.table, dtype=float)
        if shapes.shape != plan["shapes"].shape or not np.allclose(
            shapes, plan["shapes"], 0.05, 0.05
        ):
            raise InputError(
                "This job's directions are not the plan's. Do the nodes' packages differ?"
            )
        return Learned({LEARNER_FAMILY: plan["learner.values"][None].view}, under("picked.", plan))

    def sums(self, plan: Arrays, batch: Batch) -> Arrays:
        fit, features = batch.fit.by_equation[self.number], self.features_of(batch)
        factor, scale = self.factor_and_scale(batch, features)
        residual = scale_rows(fit.moments.residual, factor) / self.units[0]
        basis = self.fitted.estimate.basis(fit.moments.gradient, factor)
        rough, order = basis.astype(np.float32), np.arange(len(residual))
        working = Working(fit, features, factor, scale, order, Projection(rough, rough))
        basis_terms = batch.products_by_group(basis, residual)
        unit = np.cumsum(np.diff(batch.group, prepend=batch.group[0]) > 0, dtype=int)
        terms = UnitTerms(residual, residual, unit, basis_terms[:, : unit[-1] + 1])
        sums, shapes = Sums(working, terms), self.search.shapes.on(features)
        scale = np.ones(len(residual)) if scale is None else scale
        # What was picked on some units is scored only on the others.
        unseen, parts = (scale * (batch.units > plan["last_unit"])).astype(np.float32), []
        families = self.search.families(replace(self.learned(plan), values={}))
        sums.sum_ahead([f for f in families if f"picked.{f.name}" not in plan], shapes)
        for family in families:
            if f"picked.{family.name}" in plan:
                values = shapes.evaluator(family.factors)(ALL_ROWS) * unseen
                family = replace(family, values=values.view)
            parts += [
                sums.totals(family, shapes, some) for some in blocks(len(family), DIRECTION_BLOCK)
            ]
        found = {name: np.concatenate([getattr(p, name) for p in parts]) for name in PER_DIRECTION}
        squares = (scale * residual) ** 2
        return found | {
            "terms": batch.spread_out(found["terms"]),
            "basis_terms": basis_terms,
            "gram": basis.T @ basis,
            "rows": np.bincount(batch.group, minlength=batch.groups),
            "mass": batch.by_group(scale**2),
            "loading": batch.products_by_group(basis, scale),
            "powers": np.array([squares.sum(), squares @ residual, squares @ squares]),
        }

    def seen_rows(self, plan: Arrays) -> int:
        """So many of the sample's first rows are the share of the table that taught the search."""
        rows = self.fitted.template.random_rows
        seen = np.count_nonzero(self.fitted.sample.units[:rows] <= plan["last_unit"])
        return round(seen if self.fitted.is_clustered else seen * rows / self.fitted.rows)

    def index_unit(self, sums: Arrays) -> float:
        return float(
            np.sqrt(sums["powers"][0] / sums["mass"].sum()) * self.units[0] / self.units[1]
        )

    def result(self, plan: Arrays, sums: Arrays) -> tuple[SearchResult, Projected]:
        learned, is_clustered = self.learned(plan), self.fitted.is_clustered
        found = standardised(with_learner(sums, plan), is_clustered)
        sizes = {family.name: len(family) for family in self.search.families(learned)}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
        variance, third = sums["powers"][:2] / sums["mass"].sum()
        skewness = None if is_clustered else third / variance**1.5
        draws = group_draws(found[1].shape[1], self.settings.seed, self.settings.n_boot, skewness)
        return self.search.weighed(learned, _Ready(found, starts), draws), found


def _needs_screening(family: DirectionFamily) -> bool:
    most = MOST_PRODUCTS if family.name in ("products", "slopes") else ALWAYS_IN_FULL // 2
    return family.factors.shape[1] > 1 and len(family) > most


def with_learner(sums: Arrays, plan: Arrays) -> Arrays:
    """Its direction comes last."""
    return sums | {
        n: np.concatenate([sums[n], plan[f"{LEARNER_FAMILY}.{n}"]]) for n in PER_DIRECTION
    }


def standardised(sums: Arrays, is_clustered: bool) -> Projected:
    """As `projected`, for residuals of variance 1."""
    score, terms, norm, live = projected(sums)
    spread, is_used = np.sqrt(sums["powers"][0] / sums["mass"].sum()), sums["rows"] > 0
    if is_clustered:
        # The fit takes this share of a shock to all of a group's rows.
        loading = whitening_of(sums["gram"], sums["rows"].sum()).T @ sums["loading"][:, is_used]
        terms /= np.sqrt(
            unfitted((np.sum(loading**2, axis=0) / sums["mass"][is_used]).clip(max=0.9))
        )
    return score / spread, terms / spread, norm, live


@dataclass(frozen=True)
class _Ready:
    found: Projected
    # Each family's directions start here.
    starts: dict[str, int]
    block: int = DIRECTION_BLOCK

    def projected(self, family: DirectionFamily, shapes: Shapes, chosen: slice) -> Projected:
        own = slice(self.starts[family.name] + chosen.start, self.starts[family.name] + chosen.stop)
        score, terms, norm, live = (part[own] for part in self.found)
        return score, terms.astype(np.float32), norm, live
