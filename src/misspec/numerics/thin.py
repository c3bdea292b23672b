"""Products with a matrix of few columns, in the shapes that BLAS runs fastest."""

import numpy as np

from misspec.numerics.arrays import Floats
from misspec.numerics.threads import blas_architectures

# OpenBLAS repacks a product's factors, which for a thin one takes as long as the arithmetic. On
# these processors it leaves small products as they are, up to this many multiplications.
UNPACKING = {"SkylakeX", "Cooperlake", "SapphireRapids"}
UNPACKED_SIZE = 1_000_000
BATCH_ROWS = (32, 16)
# Columns beyond a multiple of this many go through slower kernels.
LANES = 8


def padded(parts: list[Floats]) -> Floats:
    """Side by side in single precision, and then zeros up to a multiple of `LANES` columns."""
    width = sum(part.shape[1] for part in parts)
    joined = np.zeros((len(parts[0]), -(-width // LANES) * LANES), dtype=np.float32)
    np.concatenate(parts, axis=1, out=joined[:, :width], casting="same_kind")
    return joined


def thin_product(left: Floats, right: Floats) -> Floats:
    """`left @ right`, a few rows of `left` at a time where that saves the repacking."""
    batch = next((rows for rows in BATCH_ROWS if rows * right.size <= UNPACKED_SIZE), len(left))
    if batch >= len(left) or not UNPACKING & blas_architectures():
        return left @ right
    whole = len(left) // batch * batch
    result = np.empty((len(left), right.shape[1]), dtype=np.result_type(left, right))
    batches = left[:whole].reshape(-1, batch, left.shape[1])
    np.matmul(batches, right, out=result[:whole].reshape(-1, batch, right.shape[1]))
    if whole < len(left):
        np.matmul(left[whole:], right, out=result[whole:])
    return result
