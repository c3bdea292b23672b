"""A right and a wrong model for each class of model, and harder right ones.

A wrong model lacks a square. Its size gives a t-test that is told the term a statistic of 5 to 6.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.miscmodels.ordinal_model import OrderedModel

from designs.parts import Arguments, Array, Draw, Rng, chained, formula, table

MODEL = formula(3)
Bend = Callable[[Array], Array]


def index(x: Array, bend: Bend) -> Array:
    return 0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * x[:, 2] + bend(x)


def skewed(normal: Array) -> Array:
    """A lognormal with mean 0, variance 1 and skewness 2.9."""
    return np.expm1(0.7 * normal - 0.245) / np.sqrt(np.expm1(0.49))


def panel(
    rng: Rng,
    bend: Bend,
    firms: int = 300,
    years: int = 4,
    noise_of: Bend = np.asarray,
    counts: bool = False,
) -> Array:
    """Unbalanced, with effects that correlate with the covariates."""
    firm, year = np.divmod(np.flatnonzero(rng.random(firms * years) < 0.85), years)
    effect = rng.normal(0, 0.5, firms)[firm] + 0.4 * year / years
    x = 0.9 * rng.normal(size=(len(firm), 3)) + 0.8 * effect[:, None] - 0.1
    mean = index(x, bend) + effect
    noise = noise_of(chained(rng, (firms, years), 0.5)[firm, year])
    y = rng.poisson(np.exp(0.5 * mean + 1)) if counts else mean + noise
    return table(x, y, firm=firm, year=year)


def absorbed(rng: Rng, bend: Bend, **shape: Array) -> Arguments:
    data = panel(rng, bend, **shape)
    return {"model": MODEL, "data": data, "absorb": ["firm", "year"], "cluster": "firm"}


def pyfixest_poisson(rng: Rng, bend: Bend) -> Arguments:
    import pyfixest

    data = panel(rng, bend, counts=True)
    return {"model": pyfixest.fepois(MODEL + " | firm + year", data, vcov={"CRV1": "firm"})}


def linearmodels_panel(rng: Rng, bend: Bend) -> Arguments:
    from linearmodels import PanelOLS

    data = panel(rng, bend).set_index(["firm", "year"])
    model = PanelOLS.from_formula(MODEL + " + EntityEffects + TimeEffects", data)
    return {"model": model.fit(cov_type="clustered", cluster_entity=True)}


def two_way_clusters(
    rng: Rng, bend: Bend, count: int = 40, rows: int = 1000, noise_of: Bend = np.asarray
) -> Arguments:
    a, b = rng.integers(count, size=(2, rows))
    shared = 0.5 * (rng.normal(size=(count, 4))[a] + rng.normal(size=(count, 4))[b])
    x = shared + np.sqrt(0.5) * rng.normal(size=(rows, 4))
    data = table(x[:, :3], index(x, bend) + noise_of(x[:, 3]), a=a, b=b)
    return {"model": MODEL, "data": data, "cluster": ["a", "b"]}


def serial_errors(rng: Rng, bend: Bend) -> Arguments:
    x = chained(rng, (4, 500), 0.7).T
    data = table(x[:, :3], index(x, bend) + x[:, 3])
    return {"model": smf.ols(MODEL, data).fit(cov_type="HAC", cov_kwds={"maxlags": 12})}


def series(rng: Rng, rho: float, rows: int, noise_of: Bend = np.asarray) -> Arguments:
    x = chained(rng, (4, rows), rho).T
    data = table(x[:, :3], index(x, no_bend) + noise_of(x[:, 3]), t=np.arange(rows))
    return {"model": MODEL, "data": data, "time": "t"}


def autoregression(rng: Rng) -> Arguments:
    data = table(rng.normal(size=(300, 1)), chained(rng, (300,), 0.9), t=np.arange(300))
    return {"model": "y ~ x1 + lag(y) + lag(y, 2)", "data": data, "time": "t"}


def overlapping(rng: Rng) -> Arguments:
    noise = np.convolve(rng.normal(size=411), np.ones(12), "valid")
    return {
        "model": MODEL,
        "data": table(chained(rng, (3, 400), 0.8).T, noise, t=np.arange(400)),
        "time": "t",
    }


def common_shocks(rng: Rng) -> Arguments:
    """A long panel whose firms move together."""
    firm, year = np.divmod(np.arange(900), 60)
    x = chained(rng, (4, 15, 60), 0.5) + chained(rng, (4, 1, 60), 0.5)
    x = x.reshape(4, -1).T
    data = table(x[:, :3], index(x, no_bend) + x[:, 3] + firm, firm=firm, year=year)
    return {"model": MODEL, "data": data, "absorb": "firm", "time": "year"}


def overdispersed_panel(rng: Rng) -> Arguments:
    data = panel(rng, no_bend, counts=True)
    data["y"] = rng.poisson(data["y"] * rng.gamma(1, 0.4, len(data)))
    return {"model": MODEL, "data": data, "absorb": ["firm", "year"], "family": "poisson"}


def crossed_effects(rng: Rng) -> Arguments:
    data = panel(rng, no_bend, firms=150).assign(boss=lambda d: rng.integers(60, size=len(d)))
    data["x1"] += np.sin(data["boss"])
    data["y"] += np.sin(data["boss"]) + np.cos(data["boss"])
    return {"model": MODEL, "data": data, "absorb": ["firm", "boss", "year"]}


def grouped(rng: Rng, bend: Bend) -> tuple[Array, Array, Array]:
    group, x = np.repeat(np.arange(80), 8), rng.normal(size=(640, 3))
    return x, index(x, bend) + rng.normal(size=80)[group], group


def mixed(rng: Rng, bend: Bend) -> Arguments:
    x, mean, group = grouped(rng, bend)
    return {"model": smf.mixedlm(MODEL, table(x, mean + rng.normal(size=640)), groups=group).fit()}


def gee_probit(rng: Rng, bend: Bend) -> Arguments:
    x, mean, group = grouped(rng, bend)
    data = table(x, mean > rng.normal(size=640))
    family = sm.families.Binomial(sm.families.links.Probit())
    return {
        "model": smf.gee(
            MODEL, group, data, family=family, cov_struct=sm.cov_struct.Exchangeable()
        ).fit()
    }


def ordinal(rng: Rng, bend: Bend) -> Arguments:
    x = rng.normal(size=(600, 3))
    data = table(x, np.digitize(index(x, bend) + rng.logistic(size=600), [-1, 0.2, 1.5]))
    return {
        "model": OrderedModel(data.y, data.drop(columns="y"), distr="logit").fit(
            method="bfgs", disp=0
        )
    }


def multinomial(rng: Rng, bend: Bend) -> Arguments:
    x = rng.normal(size=(800, 3))
    utility = np.c_[np.zeros(800), index(x, bend), 0.5 * x[:, 1]] + rng.gumbel(size=(800, 3))
    return {"model": smf.mnlogit(MODEL, table(x, utility.argmax(axis=1))).fit(disp=0)}


def zero_inflated(rng: Rng, bend: Bend) -> Arguments:
    x = rng.normal(size=(600, 3))
    data = table(x, rng.poisson(np.exp(1 + 0.5 * index(x, bend))) * (rng.random(600) > 0.3))
    return {"model": sm.ZeroInflatedPoisson.from_formula(MODEL, data).fit(maxiter=500, disp=0)}


def cox(rng: Rng, bend: Bend) -> Arguments:
    from lifelines import CoxPHFitter

    x = rng.normal(size=(500, 3))
    event, lost = rng.exponential(np.exp(-index(x, bend))), rng.exponential(2, 500)
    data = table(x, np.minimum(event, lost), event=1 * (event < lost))
    return {"model": CoxPHFitter().fit(data, "y", "event"), "data": data}


def additive(rng: Rng, bend: Bend) -> Arguments:
    x = rng.uniform(-1.7, 1.7, (500, 3))
    data = table(x, index(x, bend) + np.sin(2 * x[:, 0]) + rng.normal(size=500))
    smooth = BSplines(data[["x1"]], df=[10], degree=[3])
    return {"model": GLMGam.from_formula("y ~ x2 + x3", data, smoother=smooth, alpha=[1.0]).fit()}


def wide_lasso(rng: Rng, bend: Bend) -> Arguments:
    x = chained(rng, (200, 400), 0.5)
    return {
        "model": "y ~ .",
        "data": table(x, 2 * index(x, bend) + rng.normal(size=200)),
        "estimator": "lasso",
    }


def pipeline(rng: Rng, bend: Bend) -> Arguments:
    x = rng.normal(size=(800, 3))
    features = table(x, rng.binomial(1, expit(index(x, bend))))
    y = features.pop("y")
    return {
        "model": make_pipeline(StandardScaler(), LogisticRegression()).fit(features, y),
        "data": features,
        "y": y,
    }


def sparse_logit(rng: Rng) -> Arguments:
    x = chained(rng, (800, 500), 0.5)
    data = table(x, rng.binomial(1, expit(x[:, :5].sum(axis=1))))
    return {"model": "y ~ .", "data": data, "family": "logit", "estimator": "lasso"}


def dense_skewed_ridge(rng: Rng) -> Arguments:
    x = skewed(chained(rng, (200, 400), 0.5))
    return {
        "model": "y ~ .",
        "data": table(x, x @ rng.normal(0, 0.1, 400) + rng.normal(size=200)),
        "estimator": "ridge",
    }


def no_bend(x: Array) -> Array:
    return 0


def square(size: float) -> Bend:
    return lambda x: size * (x[:, 1] ** 2 - 1)


SIZES: dict[Callable[..., Arguments], float] = {
    absorbed: 0.12,
    pyfixest_poisson: 0.15,
    linearmodels_panel: 0.12,
    two_way_clusters: 0.15,
    serial_errors: 0.22,
    mixed: 0.15,
    gee_probit: 0.3,
    ordinal: 0.3,
    multinomial: 0.4,
    zero_inflated: 0.21,
    cox: 0.22,
    additive: 0.26,
    wide_lasso: 0.15,
    pipeline: 0.32,
}
DESIGNS: dict[str, Draw] = {
    **{f"null_{draw.__name__}": partial(draw, bend=no_bend) for draw in SIZES},
    **{draw.__name__: partial(draw, bend=square(size)) for draw, size in SIZES.items()},
    "null_hard_two_periods": partial(absorbed, bend=no_bend, firms=200, years=2),
    "null_hard_two_periods_skewed": partial(
        absorbed, bend=no_bend, firms=200, years=2, noise_of=skewed
    ),
    "null_hard_12_firms": partial(absorbed, bend=no_bend, firms=12, years=25),
    "null_hard_crossed_effects": crossed_effects,
    "null_hard_overdispersed_panel": overdispersed_panel,
    "null_hard_12_by_12_clusters": partial(two_way_clusters, bend=no_bend, count=12, rows=400),
    "null_hard_two_way_skewed": partial(two_way_clusters, bend=no_bend, rows=600, noise_of=skewed),
    "null_hard_persistence_0.9": partial(series, rho=0.9, rows=500),
    "null_hard_80_periods": partial(series, rho=0.6, rows=80),
    "null_hard_series_skewed": partial(series, rho=0.7, rows=300, noise_of=skewed),
    "null_hard_lagged_outcome": autoregression,
    "null_hard_overlapping": overlapping,
    "null_hard_common_shocks": common_shocks,
    "null_hard_sparse_logit": sparse_logit,
    "null_hard_dense_skewed_ridge": dense_skewed_ridge,
}
CULPRITS = {draw.__name__: ("x2",) for draw in SIZES}
