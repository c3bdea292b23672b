"""Tables on which a careless default gives a wrong verdict. A design in `SURE` has one right
reading, and must get a verdict. In the others a withheld verdict is right too."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from designs.parts import Arguments, Array, Draw, Rng, chained, formula, table


def _listed(
    rng: Rng, bend: float, key: str, rows: int = 240, family: str = "gaussian"
) -> Arguments:
    """Independent rows, sorted by something near a covariate, the index or the outcome."""
    x = rng.normal(size=(rows, 3))
    index = x.sum(axis=1) * (1 if family == "gaussian" else 0.6) + bend * (x[:, 0] ** 2 - 1)
    y = index + (rng.normal if family == "gaussian" else rng.logistic)(size=rows)
    near = {"covariate": x[:, 0], "index": x.sum(axis=1) / 3**0.5, "outcome": y / y.std()}[key]
    data = table(x, y if family == "gaussian" else y > 0)
    order = np.argsort(near + 0.25 * rng.normal(size=rows))
    return {"model": formula(3), "data": data.iloc[order], "family": family}


def _factorial(rng: Rng, product: float) -> Arguments:
    """Rows that are listed by their factors' cells, in an order that is not the alphabet's."""
    cells = np.indices((3, 2, 4)).reshape(3, -1).T[rng.permutation(24)].repeat(8, axis=0)
    y = cells.sum(axis=1) / 2 + product * (cells[:, 0] == 1) * cells[:, 1] + rng.normal(size=192)
    return {"model": "y ~ C(x1) + C(x2) + C(x3)", "data": table(cells, y)}


def _waves(
    rng: Rng,
    people: int,
    waves: int,
    bend: float = 0,
    label: str = "text",
    family: str = "gaussian",
) -> Arguments:
    """A panel that is stacked by wave. Without a label, a fixed covariate is its id."""
    wave, person = np.divmod(np.arange(people * waves), people)
    x = rng.normal(size=(people, 2))[person] + np.array([0, 0.6]) * rng.normal(size=(len(wave), 2))
    noise = 0.75 * rng.normal(size=people)[person] + 0.66 * rng.normal(size=len(wave))
    y = x.sum(axis=1) / 2 + bend * x[:, 1] ** 2 + noise
    data = table(x, y if family == "gaussian" else y > 0, wave=wave)
    if label != "none":
        data["x1"] += 0.2 * rng.normal(size=len(wave))
        data["y"] = data["y"] if family != "gaussian" else y + (data["x1"] - x[:, 0]) / 2
        data["who"] = [f"P{k}" for k in person] if label == "text" else 1000 + 7 * person
    return {"model": formula(2), "data": data, "family": family}


def _with_unused_columns(rng: Rng, bend: float) -> Arguments:
    """Ties in an omitted quantity, in a few regions and in the rounded outcome are no clusters."""
    x, age, region = rng.normal(size=(400, 2)), rng.integers(20, 65, 400), rng.integers(6, size=400)
    y = x.sum(axis=1) + bend * x[:, 0] ** 2 + age / 20 + region / 3 + rng.normal(size=400)
    data = table(x, y, age=age, region=region, score=(8 * y).round())
    return {"model": formula(2), "data": data}


def _runs(rng: Rng, groups: int, size: int, jitter: float) -> Arguments:
    """Sorted groups with covariates of their own, and no id."""
    group = np.arange(groups * size) // size
    x = rng.normal(size=(groups, 2))[group] + jitter * rng.normal(size=(len(group), 2))
    y = x.sum(axis=1) + 0.6 * rng.normal(size=groups)[group] + rng.normal(size=len(group))
    return {"model": formula(2), "data": table(x, y)}


def _series(
    rng: Rng, rows: int, rho: float, slow: float, bend: float = 0, **declared: str
) -> Arguments:
    x, noise = chained(rng, (2, rows), slow).T, chained(rng, (rows,), rho)
    data = table(x, x.sum(axis=1) + bend * x[:, 0] ** 2 + noise, t=np.arange(rows))
    return {"model": formula(2), "data": data, **declared}


def _overlapping(rng: Rng, horizon: int, rows: int, bend: float) -> Arguments:
    x = chained(rng, (rows,), 0.9)
    noise = np.convolve(rng.normal(size=rows + horizon - 1), np.ones(horizon), "valid")
    data = table(x[:, None], x + bend * x**2 + noise / horizon**0.5, t=np.arange(rows))
    return {"model": formula(1), "data": data, "time": "t"}


def _on_a_map(rng: Rng, bend: float) -> Arguments:
    place = rng.uniform(0, 1, (500, 2))
    root = np.linalg.cholesky(np.exp(-cdist(place, place) / 0.07) + 1e-9 * np.eye(500))
    x = root @ rng.normal(size=(500, 2))
    y = (
        x.sum(axis=1)
        + bend * x[:, 0] ** 2
        + 0.7 * (root @ rng.normal(size=500) + rng.normal(size=500))
    )
    east, north = 1000 * place.T
    return {"model": formula(2), "data": table(x, y, easting=east, northing=north)}


def _case_control(rng: Rng, family: str, bend: float) -> Arguments:
    """The controls were sampled unevenly too."""
    x = rng.normal(size=(30_000, 2))
    index = 0.6 * x.sum(axis=1) + bend * x[:, 0] * x[:, 1] - 3.5
    y = rng.random(30_000) < (expit(index) if family == "logit" else ndtr(index / 1.8))
    chance = np.where(y, 250 / y.sum(), 300 / 30_000 * np.where(x[:, 0] > 0, 1.4, 0.6))
    kept = rng.random(30_000) < chance
    data = table(x[kept], y[kept], w=1 / chance[kept])
    return {"model": formula(2), "data": data, "family": family, "weights": "w"}


def _proportional(rng: Rng, rows: int, power: float, bend: float = 1) -> Arguments:
    x = np.column_stack([rng.pareto(1.1, rows) + 0.05, rng.normal(size=rows)])
    y = 1 + x[:, 0] ** bend + x[:, 1] + x[:, 0] ** power * (rng.exponential(size=rows) - 1) / 2
    return {"model": formula(2), "data": table(x, y)}


def _smooth(rng: Rng, penalty: float) -> Arguments:
    from statsmodels.gam.api import BSplines, GLMGam
    from statsmodels.genmod.families import Poisson

    x = np.column_stack([rng.uniform(-2, 2, 400), rng.normal(size=400)])
    data = table(x, rng.poisson(np.exp(1 + 0.4 * np.sin(2.5 * x[:, 0]) + 0.2 * x[:, 1])))
    basis = {"smoother": BSplines(data[["x1"]], df=[12], degree=[3]), "alpha": [penalty]}
    return {"model": GLMGam.from_formula("y ~ x2", data, **basis, family=Poisson()).fit()}


def _weak(rng: Rng, count: int, strength: float, direct: float = 0) -> Arguments:
    z, (error, own) = rng.normal(size=(400, count)), rng.normal(size=(2, 400))
    price = z.sum(axis=1) * (strength / 400) ** 0.5 + 0.9 * error + 0.44 * own
    data = table(z, price + error + direct * z[:, 0] ** 2, price=price)
    return {"model": "y ~ price |" + formula(count).partition("~")[2], "data": data}


def _random_walks(rng: Rng, kind: str) -> Arguments:
    x, own = rng.normal(size=(2, 150)).cumsum(axis=1)
    y = {"lagged": own + np.arange(150) / 5, "cointegrated": x + chained(rng, (150,), 0.5)}
    data = table(x[:, None], y.get(kind, own), t=np.arange(150))
    if kind == "undeclared":
        return {"model": formula(1), "data": data}
    return {"model": "y ~ lag(y)" if kind == "lagged" else formula(1), "data": data, "time": "t"}


def _copied(rng: Rng, kind: str) -> Arguments:
    """A join has repeated rows, and they are shuffled."""
    x = rng.integers(6, size=(200, 2)) if kind == "discrete" else rng.normal(size=(200, 2))
    y = x.sum(axis=1) + rng.logistic(size=200)
    data = table(x, y > 0 if kind == "logit" else y)
    rows = rng.permutation(np.arange(200).repeat(rng.geometric(0.6, 200)))
    family = "logit" if kind == "logit" else "gaussian"
    return {"model": formula(2), "data": data.iloc[rows].reset_index(drop=True), "family": family}


def _tallied(rng: Rng, product: float, role: str) -> Arguments:
    x = rng.integers(3, size=(2000, 2))
    y = np.digitize(
        x.sum(axis=1) / 2 + product * (x - 1).prod(axis=1) + rng.logistic(size=2000), [0, 1, 2]
    )
    data = table(x, y).value_counts().rename("n").reset_index()
    return {"model": formula(2), "data": data, "family": "ordered_logit", role: "n"}


def _coded(rng: Rng, where: str, bend: float = 0) -> Arguments:
    x = rng.normal(50, 10, (400, 2))
    y = rng.poisson(np.exp(x.sum(axis=1) / 50 - 1 + bend * (x[:, 1] / 10 - 5) ** 2))
    data = table(x, y)
    data.loc[rng.choice(400, 10, replace=False), where] = 999
    return {"model": formula(2), "data": data, "family": "poisson"}


def _skewed_predictions(rng: Rng, sigma: float, rows: int, ratio: float = 1) -> Arguments:
    x = rng.normal(size=(rows, 2))
    mean = np.exp(x.sum(axis=1) / 2)
    y = ratio * mean * rng.lognormal(-(sigma**2) / 2, sigma, rows)
    return {"model": formula(2), "data": table(x, y, p=mean), "predictions": "p"}


def _crossed(rng: Rng, bend: float) -> Arguments:
    """Clustered by firm, with a shock for each quarter, and shuffled."""
    quarter, firm = np.divmod(rng.permutation(30 * 40), 40)
    x: Array = 0.7 * (rng.normal(size=(30, 2))[quarter] + rng.normal(size=(1200, 2)))
    y = (
        x.sum(axis=1)
        + bend * x[:, 0] ** 2
        + 0.5 * rng.normal(size=30)[quarter]
        + rng.normal(size=1200)
    )
    when = pd.Timestamp("2000") + pd.to_timedelta(91 * quarter, "D")
    return {"model": formula(2), "data": table(x, y, firm=firm, when=when), "cluster": "firm"}


SURE: dict[str, Draw] = {
    "null_near_covariate": partial(_listed, bend=0, key="covariate"),
    "near_covariate": partial(_listed, bend=0.35, key="covariate"),
    "near_covariate_logit": partial(_listed, bend=0.5, key="covariate", rows=600, family="logit"),
    "near_index": partial(_listed, bend=0.5, key="index"),
    "null_factorial": partial(_factorial, product=0),
    "factorial": partial(_factorial, product=2),
    "null_waves": partial(_waves, people=150, waves=3),
    "null_long_waves": partial(_waves, people=25, waves=16, label="number"),
    "null_waves_without_id": partial(_waves, people=100, waves=4, label="none"),
    "null_waves_probit": partial(_waves, people=120, waves=5, label="none", family="probit"),
    "waves": partial(_waves, people=150, waves=3, bend=0.25),
    "null_unused_columns": partial(_with_unused_columns, bend=0),
    "unused_columns": partial(_with_unused_columns, bend=0.25),
    "null_20_runs": partial(_runs, groups=20, size=20, jitter=0),
    "null_30_rough_runs": partial(_runs, groups=30, size=15, jitter=0.3),
    "null_slow_series": partial(_series, rows=300, rho=0.6, slow=0.95),
    "null_mild_series": partial(_series, rows=200, rho=0.3, slow=0.9),
    "slow_series": partial(_series, rows=300, rho=0.6, slow=0.9, bend=0.45),
    "null_persistent_time": partial(_series, rows=300, rho=0.9, slow=0.9, time="t"),
    "null_overlapping": partial(_overlapping, horizon=12, rows=400, bend=0),
    "overlapping": partial(_overlapping, horizon=8, rows=300, bend=0.4),
    "null_map": partial(_on_a_map, bend=0),
    "map": partial(_on_a_map, bend=0.3),
    "null_case_control_probit": partial(_case_control, family="probit", bend=0),
    "null_case_control": partial(_case_control, family="logit", bend=0),
    "case_control": partial(_case_control, family="logit", bend=0.45),
    "null_proportional": partial(_proportional, rows=300, power=1),
    "null_root_noise": partial(_proportional, rows=150, power=0.6),
    "proportional": partial(_proportional, rows=300, power=1, bend=0.6),
    "null_smooth": partial(_smooth, penalty=1),
    "stiff_smooth": partial(_smooth, penalty=1e4),
    "null_weak_instruments": partial(_weak, count=8, strength=1),
    "null_one_weak_instrument": partial(_weak, count=1, strength=4),
    "weak_instruments": partial(_weak, count=4, strength=4, direct=0.3),
    "null_counts": partial(_tallied, product=0, role="counts"),
    "counts": partial(_tallied, product=0.35, role="counts"),
    "far_too_low": partial(_skewed_predictions, sigma=1.5, rows=300, ratio=3),
}
DESIGNS: dict[str, Draw] = SURE | {
    "null_near_outcome": partial(_listed, bend=0, key="outcome"),
    "near_outcome": partial(_listed, bend=0.3, key="outcome"),
    **{
        f"null_{kind}_walk": partial(_random_walks, kind=kind)
        for kind in ("lagged", "cointegrated", "spurious", "undeclared")
    },
    **{
        f"null_{kind}_copies": partial(_copied, kind=kind)
        for kind in ("plain", "logit", "discrete")
    },
    "null_tally": partial(_tallied, product=0, role="weights"),
    "tally": partial(_tallied, product=0.35, role="weights"),
    "null_coded_covariate": partial(_coded, where="x1"),
    "null_coded_outcome": partial(_coded, where="y"),
    "coded_covariate": partial(_coded, where="x1", bend=0.15),
    **{
        f"null_skewed_{sigma}_{rows}": partial(_skewed_predictions, sigma=sigma, rows=rows)
        for sigma, rows in ((0.7, 60), (1, 100), (1, 400), (1.5, 200), (1.5, 2000), (2, 1000))
    },
    "null_crossed": partial(_crossed, bend=0),
    "crossed": partial(_crossed, bend=0.4),
}
CULPRITS: dict[str, tuple[str, ...]] = {}
