"""The gap from one more pass over all rows. The sample supplies the units and the projection."""

from functools import cached_property

import numpy as np

from misspec.diagnosis.gap.bounds import Bounds
from misspec.diagnosis.gap.edges import cell_sums, grid_bins, missed_in_cells
from misspec.diagnosis.gap.found import Found
from misspec.diagnosis.gap.probes import bounded, spanned
from misspec.diagnosis.gap.scale import MOST_UNITS, OutcomeScale, scale_and_spread
from misspec.diagnosis.gap.span import Span
from misspec.diagnosis.gap.unit_sums import UnitSums
from misspec.methods.adaptive.features import Features
from misspec.numerics.arrays import ALL_ROWS, Floats, blocks, evenly_spaced, take
from misspec.numerics.projection import BLOCK_ROWS, scale_rows, weighted_gram
from misspec.partitioned.departure import Departure
from misspec.partitioned.equation import SummedEquation
from misspec.partitioned.template import Batch
from misspec.tables.store import Arrays


class SummedGap:
    """`grids` lists, for each clear finding, its columns of the span."""

    def __init__(
        self, equation: SummedEquation, departure: Departure, grids: list[list[int]]
    ) -> None:
        self.equation, self.departure, self.fitted = equation, departure, equation.fitted
        self.some = slice(self.fitted.template.random_rows)
        features = equation.search.working.features
        self.scale = OutcomeScale(equation.search.fit.take(self.some))
        self.columns, self.paired = spanned(features)
        distinct = np.array([column.distinct for column in self.columns])
        self.span = Span(bounded(self.columns, features.values, self.some), distinct, self.paired)
        sized = ((g, grid_bins(departure.chi_square, self.fitted.rows, len(g))) for g in grids)
        self.grids = [(grid, bins) for grid, bins in sized if bins]
        self.values = departure.values(equation.search.shapes)[:, self.some]
        # A new fit would take this much of the departure.
        _, scale, _, basis = (take(part, self.some) for part in self._parts(self.fitted.sample))
        self.basis, self.change = basis, scale * self._move(self.values)
        self.gram = weighted_gram(basis, None)
        self.inside = self._slopes(self.change)

    def _slopes(self, values: Floats) -> Floats:
        """Least squares on the basis. It is nearly orthogonal, so the normal equations serve, and
        they need no copy of a wide sample."""
        pieces = blocks(len(values), BLOCK_ROWS)
        products = sum(self.basis[rows].T @ values[rows].astype(float) for rows in pieces)
        return np.linalg.lstsq(self.gram, products, rcond=1e-12)[0]

    @cached_property
    def expected(self) -> Floats:
        """The departure in the sample's residuals, without their noise."""
        return self.change - self.basis @ self.inside

    def _move(self, values: Floats) -> Floats:
        return self.departure.in_index(values) * (self.scale.units[2] / self.scale.units[0])

    def _parts(self, batch: Batch) -> tuple[Floats, Floats, Floats, Floats]:
        """The residuals, the scale and the spread in the sample's units, and the basis."""
        moments, units = batch.fit.by_equation[self.equation.number].moments, self.scale.units
        factor = moments.pearson_factor(batch.root_weights)
        scale, spread = (
            np.ones(len(batch.group)) if v is None else v for v in scale_and_spread(moments, factor)
        )
        residual = scale_rows(moments.residual, factor) / units[0]
        return (
            residual,
            scale / units[2],
            spread / units[1],
            self.fitted.estimate.basis(moments.gradient, factor),
        )

    def sums(self, batch: Batch, features: Features) -> Arrays:
        residual, scale, spread, basis = self._parts(batch)
        values = self.departure.values(self.equation.search.shapes.on(features))
        change = scale * self._move(values) - basis @ self.inside
        left = residual - change
        signal = (spread**2 * left * scale).astype(np.float32)
        coordinates = bounded(self.columns, features.values, ALL_ROWS)
        found = {
            "span": batch.spread_out(self.span.on(coordinates).sums(signal, batch.starts)),
            "candidates": batch.products_by_group(values.T, signal),
            "weighted": batch.products_by_group(basis, spread**2 * left),
            "plain": batch.products_by_group(basis, left),
            "change": batch.by_group(np.array([change * left, change**2]) * spread**2),
        }
        for number, (grid, bins) in enumerate(self.grids):
            parts = cell_sums(
                coordinates[grid], bins, scale * spread, spread * left, batch.group, batch.groups
            )
            found[f"cells{number}"] = np.vstack(parts)
        return found

    def bounds(self, sums: Arrays, clear_share: float) -> Bounds:
        scale, rows, sizes = self.scale, self.fitted.rows, self.fitted.sums["group_rows"]
        to_sample = self._slopes(scale.matrices[0]).T
        is_used = sizes > 0

        def of(name: str) -> UnitSums:
            weighted, plain = (to_sample @ sums[n][:, is_used] for n in ("weighted", "plain"))
            return UnitSums(
                sums[name][:, is_used], weighted, None if scale.spread is None else plain, rows
            )

        terms, sized = of("candidates").projected(scale, self.values.copy(), ALL_ROWS)
        rivals = np.array([np.abs(terms[:, 0]), np.linalg.norm(terms[:, 1:], axis=1)])
        # A direction that the sample hardly touches has no size to give.
        norms = np.sqrt(np.vecdot(sized, sized) / scale.rows)
        rivals = np.where(norms > 1e-3, rivals / (norms * rows + 1e-30), 0)
        found = Found(0, 0.0, 0.0, 0.0, np.empty(0))
        if (norm := sums["change"][1].sum()) > 0:
            square = (sums["change"][0].sum() + norm) ** 2 / norm / rows
            noise = np.sum((np.array(self.departure.slopes) @ terms[:, 1:]) ** 2)
            noise *= (scale.units[2] / scale.units[0]) ** 2 / norm / rows
            sampling = np.sum((sums["change"][1] / norm - sizes / rows) ** 2) * square / 4
            found = Found(
                int(np.count_nonzero(self.departure.slopes)), square, noise, sampling, found.left
            )
        cells = (sums[f"cells{number}"] for number in range(len(self.grids)))
        edges = sum(missed_in_cells(own[:-1], own[-1], rows) for own in cells)
        # The sample is in the order of its clusters, so its first rows would be few of them.
        remainder = self.span.from_sums(
            scale, evenly_spaced(scale.rows, self.span.formed_rows), of("span")
        )
        degrees, least = min(is_used.sum() - 1, MOST_UNITS), clear_share * found.square**0.5
        return Bounds(found, found, remainder, 0.0, edges, rivals, np.inf, degrees, least)
