import numpy as np
import pytest

from misspec.numerics import thin
from misspec.numerics.thin import LANES, padded, thin_product


@pytest.mark.parametrize("rows", [1, 31, 32, 64, 77])
@pytest.mark.parametrize("inner", [5, 2048, 4000])
def test_a_thin_product_is_the_plain_one(rows, inner, monkeypatch):
    monkeypatch.setattr(thin, "blas_architectures", lambda: {"SkylakeX"})
    rng = np.random.default_rng(rows)
    # A slice of a wider matrix, as blocks of rows are.
    left, parts = rng.normal(size=(rows, inner + 9))[:, 9:], rng.normal(size=(2, inner, 11))
    right = padded(list(parts))
    assert right.shape[1] % LANES == 0
    found = thin_product(left, right)
    np.testing.assert_allclose(found[:, :22], left @ np.hstack(parts), atol=1e-4)
    assert not found[:, 22:].any()
