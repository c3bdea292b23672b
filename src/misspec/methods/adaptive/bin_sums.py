"""The sums of a feature's many shapes, from one pass that adds up the rows in each bin."""

import numpy as np
from scipy import sparse

from misspec.methods.adaptive.bins import BINS
from misspec.methods.adaptive.shapes import Shapes
from misspec.numerics.arrays import Floats, Ints, blocks
from misspec.numerics.threads import thread_map

# So many features share each block of rows, while it is in the cache.
FEATURES, ROWS = 4, 16_384


def sum_by_bins(
    shapes: Shapes, chosen: Ints, columns: list[Floats], scale: Floats, term: Floats, unit: Ints
) -> tuple[Floats, Floats, Floats]:
    """For each chosen shape, times the scale: its products with `term` in each unit, its products
    with the `columns`, and its squared norm."""
    width, feature = sum(part.shape[1] for part in columns), shapes.table[1][chosen]
    terms = np.zeros((unit[-1] + 1, len(chosen)), np.float32)
    products, norms = np.empty((len(chosen), width)), np.empty(len(chosen))
    features = [shapes.features.all[row] for row in np.unique(feature)]

    def of_features(some: slice) -> None:
        places = [np.flatnonzero(feature == one.row) for one in features[some]]
        values = [shapes.in_bins(chosen[own]) for own in places]
        by_unit = [np.zeros((len(terms), len(own)), np.float32) for own in places]
        by_bin = np.zeros((len(places), BINS, width + 1))
        for rows in blocks(len(unit), ROWS):
            size, units = rows.stop - rows.start, slice(unit[rows.start], unit[rows.stop - 1] + 1)
            right = np.empty((size, width + 1), dtype=np.float32)
            np.concatenate([*(c[rows] for c in columns), scale[rows, None]], 1, out=right)
            firsts = (unit[rows] - units.start) * BINS
            weights, pointers = (
                (term[rows] * scale[rows]).astype(float),
                np.arange(size + 1, dtype=np.int32),
            )
            in_bins = sparse.csc_array((scale[rows], 0 * pointers[1:], pointers), (BINS, size))
            for j, one in enumerate(features[some]):
                assert one.bins is not None
                in_bins.indices[:] = codes = one.bins.codes[rows]
                by_bin[j] += in_bins @ right
                cells = np.bincount(firsts + codes, weights, (units.stop - units.start) * BINS)
                by_unit[j][units] += cells.astype(np.float32).reshape(-1, BINS) @ values[j].T
        for j, (own, sums) in enumerate(zip(places, by_bin.astype(np.float32), strict=True)):
            terms[:, own], products[own] = by_unit[j], values[j] @ sums[:, :-1]
            norms[own] = values[j] ** 2 @ sums[:, -1]

    thread_map(of_features, blocks(len(features), FEATURES))
    return terms.T, products, norms
