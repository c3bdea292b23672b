"""Least squares on a large matrix, with no copy of it."""

import numpy as np

from misspec.numerics.arrays import Floats, blocks
from misspec.numerics.projection import BLOCK_ROWS, SPAN_ROWS, scale_rows, transform_of
from misspec.numerics.threads import thread_map

LONG_ROWS, LARGE_CELLS = 50_000, 2_000_000


def long_least_squares(matrix: Floats, outcome: Floats, root: Floats | None) -> Floats | None:
    """The normal equations, solved again on their residuals to restore the last digits. The outcome
    may have several columns. None if the matrix is small, or its columns all but collinear."""
    is_small = len(matrix) < LONG_ROWS and matrix.size < LARGE_CELLS
    if is_small or (transform := transform_of(matrix, root)) is None:
        return None
    theta = np.zeros((len(transform), *outcome.shape[1:]))

    def score(span: slice) -> Floats:
        total = np.zeros_like(theta)
        for rows in blocks(span.stop - span.start, 2 * BLOCK_ROWS):
            part, weights = matrix[span][rows], None if root is None else root[span][rows] ** 2
            total += part.T @ scale_rows(outcome[span][rows] - part @ theta, weights)
        return total

    for _ in range(2):
        whole = np.sum(thread_map(score, blocks(len(matrix), SPAN_ROWS)), axis=0)
        theta += transform @ (transform.T @ whole)
    return theta
