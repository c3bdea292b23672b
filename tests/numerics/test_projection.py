import numpy as np

from misspec.numerics.projection import Projection


def test_the_oblique_projection_equals_its_formula():
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=(80, 4)), rng.normal(size=80)
    x = z[:, :2] + z[:, 2:] + rng.normal(size=(80, 2))
    first_stage = z @ np.linalg.lstsq(z, x)[0]
    expected = w - first_stage @ np.linalg.solve(x.T @ first_stage, x.T @ w)
    np.testing.assert_allclose(Projection.build(x, z).of_direction(w), expected, atol=1e-12)
