import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge

from misspec import spec_test


def wide(departure=lambda d: 0, rows=200, columns=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=2 * data.x0 - data.x1 + data.x2 + departure(data) + rng.normal(size=rows))


@pytest.mark.parametrize(
    ("departure", "term"),
    [
        (lambda d: 0.6 * d.x1**2, "I(x1**2)"),
        (lambda d: 0.8 * d.x1 * d.x2, "x1:x2"),
        (lambda d: 0.8 * d.x77**2, "I(x77**2)"),
    ],
)
def test_a_departure_is_named_among_more_columns_than_rows(departure, term):
    result = spec_test("y ~ .", wide(departure), estimator="lasso", n_boot=199)
    assert (result.pvalue, result.findings[0].term, len(result.covariates)) == (0.005, term, 300)
    assert "<img" in result.to_html()


@pytest.mark.parametrize("method", ["adaptive", "ocsvm", "gp"])
@pytest.mark.parametrize("estimator", [Lasso(0.2), Ridge(), ElasticNet(0.2)])
def test_every_penalty_tests_the_same_hypothesis(estimator, method):
    x = wide()
    expected = spec_test("y ~ .", x, estimator="ridge", method=method, n_boot=99)
    y = x.pop("y")
    assert (
        spec_test(estimator.fit(x, y), x, y, method=method, n_boot=99).pvalue
        == expected.pvalue
        > 0.01
    )


def test_a_wide_logit():
    x = wide(lambda d: 1.5 * d.x0 * d.x1, rows=500)
    y = np.random.default_rng(1).random(500) < expit(x.pop("y"))
    assert spec_test(LogisticRegression().fit(x, y), x, y, n_boot=199).findings[0].variables == [
        "x0",
        "x1",
    ]


def test_a_weak_column_that_predicts_a_direction_is_projected_out():
    data = wide(lambda d: 0.12 * d.x0**2).assign(square=lambda d: d.x0**2)
    assert "square" in spec_test("y ~ .", data, estimator="lasso", method="ocsvm").theta
