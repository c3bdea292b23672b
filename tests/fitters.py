"""How each source fits `outcome ~ x + z + g`, for the conformance suite."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn import linear_model
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from misspec import NonlinearModel
from misspec.formula_code import quoted
from misspec.models.table import FAMILIES


def count(rng, index):
    return rng.poisson(np.exp(1 + index / 2) * rng.gamma(8, 1 / 8, len(index)))


def category(rng, index):
    return np.digitize(2 * index + rng.logistic(size=len(index)), [-0.5, 1])


def chance(rng, index):
    return 1 * (rng.random(len(index)) < expit(2 * index))


OUTCOMES = {
    **dict.fromkeys(("gaussian", "quantile"), lambda r, i: i + r.normal(size=len(i))),
    **dict.fromkeys(("logit", "probit", "cloglog", "binomial"), chance),
    **dict.fromkeys(("poisson", "negbin", "tweedie"), count),
    **dict.fromkeys(("zip", "zinb", "hurdle"), lambda r, i: count(r, i) * (r.random(len(i)) > 0.3)),
    **dict.fromkeys(("ordered_logit", "ordered_probit", "multinomial"), category),
    "gamma": lambda r, i: np.exp(i) * r.gamma(4, 0.25, len(i)),
    "beta": lambda r, i: r.beta(9 * expit(i), 9 * expit(-i)),
    "cox": lambda r, i: r.exponential(np.exp(-i)),
}


def table(family, bent=None, n=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.uniform(-1.7, 1.7, n) for name in ("x", "z", "v")})
    data = data.assign(g=rng.choice(list("abc"), n), firm=rng.integers(50, size=n))
    data["day"] = np.datetime64("2020-01-01") + rng.permutation(n)
    index = 0.4 * data.x - 0.3 * data.z + 0.3 * (data.g == "b")
    index += 0.7 * (data[bent] ** 2 - 1) if bent else 0
    data["y"] = OUTCOMES[family](rng, index.to_numpy())
    return data.assign(died=1 * (rng.random(n) < 0.8), k=rng.integers(1, 4, n))


def right(data, added=""):
    """The first column is x, under whatever name."""
    return f"{quoted(data.columns[0])} + z + g" + (f" + {added}" if added else "")


def used(data):
    return [data.columns[0], "z", "g"]


def complete(data):
    return data.dropna(subset=[*used(data), "y"])


def by_formula(data, family, added=""):
    left = "Surv(y, died)" if family == "cox" else "y"
    return {"model": f"{left} ~ {right(data, added)}", "data": data, "family": family}


def by_function(data, family, added=""):
    x = data.columns[0]

    def mean(theta, rows):
        columns = [rows[x], rows.z, *(rows.g == level for level in "abc")]
        return np.array(columns, dtype=float).T @ theta

    return {
        "model": NonlinearModel(mean, outcome="y", covariates=used(data), start=np.zeros(5)),
        "data": data,
    }


def by_statsmodels(data, family, added="", **options):
    formula, quiet = f"y ~ {right(data, added)}", {"disp": 0, "maxiter": 500}
    glm = {"binomial": sm.families.Binomial(), "gamma": sm.families.Gamma(sm.families.links.Log())}
    # These classes cannot drop rows from their other arrays.
    whole = complete(data)
    fits = {
        "gaussian": lambda: smf.ols(formula, data).fit(),
        "logit": lambda: smf.logit(formula, data).fit(**quiet),
        "probit": lambda: smf.probit(formula, data).fit(**quiet),
        "poisson": lambda: smf.poisson(formula, data).fit(**quiet),
        "multinomial": lambda: smf.mnlogit(formula, data).fit(**quiet),
        "beta": lambda: BetaModel.from_formula(formula, whole).fit(**quiet),
        "cox": lambda: smf.phreg(formula, whole, status=whole.died.to_numpy(), ties="efron").fit(),
        "ordered_probit": lambda: OrderedModel.from_formula(formula, data).fit(
            method="bfgs", **quiet
        ),
    }
    if family in glm:
        return {"model": smf.glm(formula, data, family=glm[family], **options).fit(tol=1e-12)}
    return {"model": fits[family]()}


def by_pyfixest(data, family, added="", **options):
    pf = pytest.importorskip("pyfixest")
    fit = pf.fepois if family == "poisson" else pf.feols
    return {"model": fit(f"y ~ {right(data, added)}", data, **options)}


def by_linearmodels(data, family, added=""):
    model = pytest.importorskip("linearmodels").IV2SLS
    terms = right(data, added).replace("Q('my x')", "`my x`")
    plain = data.reset_index(drop=True)
    return {"model": model.from_formula(f"y ~ 1 + {terms}", plain).fit(), "data": plain}


def by_lifelines(data, family, added="", **options):
    fitter = pytest.importorskip("lifelines").CoxPHFitter()
    terms = right(data, added).replace("Q('my x')", "`my x`")
    rows = complete(data).reset_index(drop=True)
    return {"model": fitter.fit(rows, "y", "died", formula=terms, **options), "data": data}


def by_sklearn(data, family, added=""):
    estimator = {
        "gaussian": TransformedTargetRegressor(linear_model.LinearRegression()),
        "poisson": linear_model.PoissonRegressor(),
        "multinomial": linear_model.LogisticRegression(),
        "logit": linear_model.LogisticRegression(),
    }[family]
    steps = make_column_transformer(
        ("passthrough", used(data)[:2]), (OneHotEncoder(drop="first"), ["g"])
    )
    x, y = complete(data).drop(columns="y"), complete(data).y
    return {"model": make_pipeline(steps, estimator).fit(x, y), "data": x, "y": y}


def by_pygam(data, family, added=""):
    pygam = pytest.importorskip("pygam")
    x = data[used(data)].assign(g=pd.factorize(data.g, sort=True)[0])
    terms, rows = pygam.l(0) + pygam.l(1) + pygam.f(2), x.notna().all(axis=1).to_numpy()
    fit = pygam.LinearGAM(terms).fit(x[rows].to_numpy(dtype=float), data.y[rows])
    return {"model": fit, "data": x, "y": data.y}


def by_glum(data, family, added=""):
    glum = pytest.importorskip("glum")
    options = {"family": family, "drop_first": True, "gradient_tol": 1e-10}
    if family == "gamma":
        x = data[used(data)].astype({"g": "category"})
        fit = glum.GeneralizedLinearRegressor(**options).fit(x.dropna(), complete(data).y)
        return {"model": fit, "data": x, "y": data.y}
    formula = f"y ~ {right(data, added)}".replace("Q('my x')", "`my x`")
    fit = glum.GeneralizedLinearRegressor(formula=formula, **options)
    return {"model": fit.fit(complete(data)), "data": data}


@dataclass(frozen=True)
class Fitter:
    fit: Any
    families: tuple[str, ...]
    has_formula: bool = True
    # In this family, these options make the column k count the rows.
    counting: tuple[str, Any] | None = None


STATSMODELS = ("gaussian", "logit", "probit", "poisson", "binomial", "gamma")
FITTERS = {
    "str": Fitter(by_formula, tuple(FAMILIES)),
    "misspec": Fitter(by_function, ("gaussian",), has_formula=False),
    "statsmodels": Fitter(
        by_statsmodels,
        (*STATSMODELS, "multinomial", "beta", "cox", "ordered_probit"),
        counting=("binomial", lambda data: {"freq_weights": data.k}),
    ),
    "pyfixest": Fitter(
        by_pyfixest,
        ("gaussian", "poisson"),
        counting=("gaussian", lambda data: {"weights": "k", "weights_type": "fweights"}),
    ),
    "linearmodels": Fitter(by_linearmodels, ("gaussian",)),
    "lifelines": Fitter(
        by_lifelines, ("cox",), counting=("cox", lambda data: {"weights_col": "k"})
    ),
    "sklearn": Fitter(
        by_sklearn, ("gaussian", "logit", "poisson", "multinomial"), has_formula=False
    ),
    "pygam": Fitter(by_pygam, ("gaussian",), has_formula=False),
    "glum": Fitter(by_glum, ("gaussian", "poisson", "gamma")),
}
