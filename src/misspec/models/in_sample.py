"""Whether predictions look fitted to the very rows that they are tested on."""

import numpy as np

from misspec.doubts import Doubt
from misspec.models.fit import Moments, Sample
from misspec.numerics.arrays import evenly_spaced, varies
from misspec.numerics.projection import orthonormalize, scale_rows

ROWS, MOST_COLUMNS, ROWS_PER_COLUMN = 20_000, 15, 40
# A fit by maximum likelihood, even with a slight penalty, leaves its overall score and that of its
# own slope within these bounds.
SOLVED_SCORES = np.array([[-0.02, -0.02], [0.02, 0.2]])
# A flexible fit follows each row's noise by at least this score.
FOLLOWING_SCORE = 3.0
HELD_OUT = "Test held-out or cross-validated predictions."
# A fit leaves real misfit in its own rows, but can hide any.
CANCELLING = Doubt(
    "The predictions look fitted to these rows: their errors cancel more exactly than chance "
    "allows.",
    HELD_OUT,
    "pass",
)
FOLLOWING = Doubt(
    "The predictions look fitted to these rows: their fine detail follows the outcomes' noise.",
    HELD_OUT,
    "either",
)


def in_sample_doubts(sample: Sample, moments: Moments) -> list[Doubt]:
    if moments.index is None or not varies(moments.index):
        return []
    index = (moments.index - moments.index.mean()) / moments.index.std()
    residual = scale_rows(moments.residual, sample.weights)
    terms = np.array([residual, residual * index])
    scores = terms.sum(axis=1) / (np.linalg.norm(terms, axis=1) + 1e-300)
    if ((SOLVED_SCORES[0] < scores) & (scores < SOLVED_SCORES[1])).all():
        return [CANCELLING]
    rows = evenly_spaced(len(index), ROWS)
    index, residual = index[rows], residual[rows]
    columns = sample.covariates.columns[: min(MOST_COLUMNS, len(index) // ROWS_PER_COLUMN)]
    lines = np.tanh(np.array([column.standardized(rows) for column in columns]) / 2)
    basis = orthonormalize(np.vstack([np.ones(len(index)), *lines, *lines**2]).T)[0]
    detail = index - basis @ (index @ basis)
    following = residual @ detail / (np.linalg.norm(residual * detail) + 1e-300)
    smooth = index - detail
    # Honest predictions that are too timid are so in their smooth part too.
    timid = residual @ smooth / (np.linalg.norm(residual * smooth) + 1e-300)
    is_explained = smooth.var() > 0.1
    expected = following * smooth.std() / (detail.std() + 1e-300)
    if following > FOLLOWING_SCORE and is_explained and timid < 0.5 * (expected - 2):
        return [FOLLOWING]
    return []
