import numpy as np
import pandas as pd
import pytest

from misspec import spec_test


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["logit", "probit"])
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_site_with_one_outcome_is_tested_with_a_warning(family, outcome):
    rng = np.random.default_rng(0)
    site, x = np.repeat(np.arange(25), 16), rng.normal(size=400)
    y = np.where(site == 3, outcome, 2 * x + rng.logistic(size=400) > 0)
    data = pd.DataFrame({"y": 1 * y, "x": x, "site": site})
    result = spec_test("y ~ x + C(site)", data, family=family, n_boot=99)
    assert np.isfinite(result.statistic) and result.pvalue > 0.01
    assert any("Separation" in warning for warning in result.warnings)
