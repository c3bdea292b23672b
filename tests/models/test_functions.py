import numpy as np
import pytest
from helpers import pvalue
from scipy.optimize import curve_fit

from misspec import InputError, MomentModel, NonlinearModel, spec_test


def growth(theta, rows):
    return theta[0] * np.exp(theta[1] * rows["income"])


def test_nonlinear_least_squares_with_either_gradient(data):
    def gradient(theta, rows):
        return np.column_stack([growth([1, theta[1]], rows), growth(theta, rows) * rows["income"]])

    given = {"outcome": "cost", "covariates": ["income"], "start": {"level": 1, "rate": 0}}
    numerical = spec_test(NonlinearModel(growth, **given), data, method="ocsvm")
    expected = curve_fit(lambda x, a, b: a * np.exp(b * x), data.income, data.cost, [1, 1e-5])[0]
    assert [numerical.theta["level"], numerical.theta["rate"]] == pytest.approx(expected, rel=1e-3)
    assert numerical.pvalue == pytest.approx(
        pvalue(NonlinearModel(growth, gradient=gradient, **given), data), rel=1e-4
    )


def test_a_residual_function_reproduces_the_linear_model(data):
    model = MomentModel(
        lambda theta, rows: rows["y"] - theta[0] - theta[1] * rows["age"],
        theta=np.polyfit(data.age, data.y, 1)[::-1],
        covariates=["age"],
        uses=["y"],
    )
    assert pvalue(model, data) == pytest.approx(pvalue("y ~ age", data), rel=1e-6)


def test_an_endogenous_gradient_is_instrumented(data):
    data["price"] = data.w + 0.2 * data.y
    iv = spec_test("y ~ price | w", data, method="ocsvm")
    model = MomentModel(
        lambda theta, rows: rows["y"] - theta[0] - theta[1] * rows["price"],
        theta=iv.theta,
        covariates=["w"],
        uses=["y", "price"],
    )
    assert pvalue(model, data) == pytest.approx(iv.pvalue, rel=1e-6)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda theta, rows: theta[0], "shape"),
        (lambda theta, rows: theta[0] * rows["age"], "'age'.*does not list"),
        (lambda theta, rows: np.log(-theta[0] * rows["income"]), "starting values"),
    ],
)
def test_a_faulty_function_is_explained(mean, message, data):
    with pytest.raises(InputError, match=message):
        spec_test(NonlinearModel(mean, outcome="y", covariates=["income"], start=[1]), data)
