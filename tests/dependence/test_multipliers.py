import numpy as np
import pytest
from scipy import stats

from misspec.dependence.multipliers import draw_multipliers


@pytest.mark.parametrize(
    ("kind", "third", "fourth"), [("rademacher", 0, 1), ("mammen", 1, 2), ("normal", 0, 3)]
)
def test_multipliers_have_their_moments(kind, third, fourth):
    values = draw_multipliers(kind, np.random.default_rng(0), 3000, 333)
    assert values.shape == (3000, 333)
    assert [np.mean(values**k) for k in (1, 2, 3, 4)] == pytest.approx(
        [0, 1, third, fourth], abs=0.03
    )
    assert np.abs(np.corrcoef(values.T) - np.eye(333)).max() < 0.1


def test_normal_multipliers_are_normal():
    values = draw_multipliers("normal", np.random.default_rng(0), 200, 500).ravel()
    assert stats.kstest(values, "norm").pvalue > 0.001
