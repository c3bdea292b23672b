import numpy as np
import pytest
from scipy import stats

from misspec.dependence import multipliers
from misspec.dependence.multipliers import draw_multipliers, signed_sums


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


@pytest.mark.parametrize("units", [1, 7, 64, 65, 513, 3000])
@pytest.mark.parametrize("random_bytes", [multipliers.RANDOM_BYTES, 200])
def test_sums_from_tables_are_those_of_the_same_multipliers(units, random_bytes, monkeypatch):
    monkeypatch.setattr(multipliers, "RANDOM_BYTES", random_bytes)
    terms = np.random.default_rng(1).standard_t(2, units)
    plain = draw_multipliers("rademacher", np.random.default_rng(0), 1100, units) @ terms
    fast = signed_sums(np.random.default_rng(0), 1100, terms)
    np.testing.assert_allclose(fast, plain, rtol=0, atol=1e-13 * np.abs(terms).sum())
