"""Trade flows, coarse survival times, maps, undeclared dependence, lags and treatments."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from designs.parts import Arguments, Array, Draw, Rng, chained, formula, table


def gravity(
    power: float, cluster: object, bend: float = 0, slopes: tuple[float, float] = (0, 0)
) -> Draw:
    """The variance is this power of the mean. Each exporter and importer may have its own slope."""

    def draw(rng: Rng, countries: int = 35) -> Arguments:
        mass, place = rng.normal(0, 1.6, countries), rng.normal(0, 2, (countries, 2))
        o, d = np.nonzero(1 - np.eye(countries))
        far = np.log(np.hypot(*(place[o] - place[d]).T) + 0.1)
        pact, z = rng.random(len(o)) < 0.2, (far - far.mean()) / far.std()
        mean = np.exp(4 + mass[o] + mass[d] - far + 0.4 * pact + bend * z**2)
        variance = np.log1p((mean / np.exp(3)) ** (power - 2))
        y = mean * np.exp(np.sqrt(variance) * rng.normal(size=len(o)) - variance / 2)
        for side, size in zip((o, d), slopes, strict=True):
            y *= 1 + size * rng.choice([-1, 1], countries)[side] * np.tanh(z**2 - 1)
        pair = np.minimum(o, d) * countries + np.maximum(o, d)
        data = pd.DataFrame({"y": y, "far": far, "pact": 1 * pact, "o": o, "d": d, "pair": pair})
        roles = {"absorb": ["o", "d"], "cluster": cluster, "family": "poisson"}
        return {"model": "y ~ far + pact", "data": data, **roles}

    return draw


def visits(periods: int, n: int = 1000, bend: float = 0, is_cut_short: bool = False) -> Draw:
    """If it `is_cut_short`, a row may be censored within a period, which the model leaves out."""

    def draw(rng: Rng) -> Arguments:
        x = rng.normal(size=(n, 3))
        life = rng.exponential(np.exp(-x @ [0.9, -0.5, 0] - bend * x[:, 2] ** 2)) * periods / 2
        end = rng.exponential(periods, n).clip(max=periods)
        died = life <= (end if is_cut_short else np.ceil(end))
        data = table(x, np.ceil(np.minimum(life, end)), died=1 * died)
        return {"model": "Surv(y, died) ~ x1 + x2 + x3", "data": data, "family": "cox"}

    return draw


@cache
def _field(n: int, reach: float, is_clumped: bool) -> tuple[Array, Array]:
    rng = np.random.default_rng(n)
    places = rng.random((n, 2))
    if is_clumped:
        places = places[rng.integers(12, size=n)] + rng.normal(0, 0.04, (n, 2))
    return places, np.linalg.cholesky(np.exp(-cdist(places, places) / reach) + 1e-9 * np.eye(n))


def mapped(
    reach: float, bend: float = 0, *, is_clumped: bool = False, repeats: int = 1, n: int = 700
) -> Draw:
    """Half of each covariate's variance, and 0.4 of the noise's, is shared by near places."""

    def draw(rng: Rng) -> Arguments:
        places, root = _field(n // repeats, reach, is_clumped)
        site = rng.permutation(n) % len(places)
        shared, own = (root @ rng.normal(size=(len(places), 4)))[site], rng.normal(size=(n, 4))
        x = (shared + own)[:, :3] / np.sqrt(2)
        y = x.sum(axis=1) + bend * x[:, 0] ** 2 + 0.63 * shared[:, 3] + 0.77 * own[:, 3]
        data = table(x, y, lon=places[site, 0] * 8 + 176, lat=places[site, 1] * 6 - 44)
        data["lon"] = (data.lon + 180) % 360 - 180
        return {"model": formula(3), "data": data, "coordinates": ["lat", "lon"]}

    return draw


def in_order(rho: float, n: int, bend: float = 0, family: str = "gaussian") -> Draw:
    def draw(rng: Rng) -> Arguments:
        *x, noise = chained(rng, (4, n), rho)
        index = np.sum(x, axis=0) / 2 + bend * x[0] ** 2
        y = index + noise if family == "gaussian" else noise < index
        return {"model": formula(3), "data": table(np.transpose(x), y), "family": family}

    return draw


def events_in_time(rng: Rng) -> Arguments:
    return in_order(0.7, 600, family="probit")(rng) | {"time": np.arange(600)}


def in_groups(groups: int, size: int, share: float) -> Draw:
    """One covariate is the group's, one is partly so, and one is the row's own."""

    def draw(rng: Rng) -> Arguments:
        group = np.repeat(np.arange(groups), rng.integers(size // 2, 3 * size // 2 + 1, groups))
        shared, own = rng.normal(size=(groups, 4))[group], rng.normal(size=(len(group), 4))
        shares = np.array([1, 0.5, 0, share])
        mixed = np.sqrt(shares) * shared + np.sqrt(1 - shares) * own
        return {"model": formula(3), "data": table(mixed[:, :3], mixed.sum(axis=1))}

    return draw


def dynamic(second: float = 0, of_x: float = 0, units: int = 1, periods: int = 200) -> Draw:
    def draw(rng: Rng) -> Arguments:
        x, noise = chained(rng, (units, periods), 0.5), rng.standard_t(6, (units, periods))
        y = lfilter([1], [1, -0.5, -second], lfilter([1, of_x], [1], x) + noise)
        unit, period = np.divmod(np.arange(x.size), periods)
        data = table(x.reshape(-1, 1), y.ravel(), unit=unit, period=period)
        roles = {"time": "period", "cluster": "unit" if units > 1 else None}
        return {"model": "y ~ lag(y) + x1", "data": data, **roles}

    return draw


def counts_in_time(rng: Rng) -> Arguments:
    y = np.ones(300)
    for t in range(1, len(y)):
        y[t] = rng.poisson(np.exp(0.5 + 0.5 * np.log1p(y[t - 1])))
    data = pd.DataFrame({"y": y, "day": range(len(y))})
    return {"model": "y ~ np.log1p(lag(y))", "data": data, "family": "poisson", "time": "day"}


def staggered(
    growth: float = 0, by_cohort: float = 0, trend: float = 0, units: int = 60, treated: float = 0.7
) -> Draw:
    def draw(rng: Rng, periods: int = 12) -> Arguments:
        unit, year = np.divmod(np.arange(units * periods), periods)
        is_treated = (rng.permutation(units) < treated * units)[unit]
        start = rng.choice([3, 5, 7, 9], units)[unit]
        post = is_treated & (year >= start)
        effect = 1 + growth * (year - start) + by_cohort * (start - 6)
        y = post * effect + trend * is_treated * year + chained(rng, (units, periods), 0.5).ravel()
        data = pd.DataFrame({"y": y + 0.1 * year, "post": 1 * post, "unit": unit, "year": year})
        data = data[rng.random(len(data)) < 0.9].sample(frac=1, random_state=0)
        return {"model": "y ~ post", "data": data, "absorb": ["unit", "year"], "cluster": "unit"}

    return draw


def crossed(shares: tuple[float, float], sides: tuple[int, int], bend: float = 0) -> Draw:
    """The covariates and the noise have these shares of their variance in each clustering."""

    def draw(rng: Rng) -> Arguments:
        codes = np.divmod(np.arange(sides[0] * sides[1]), sides[1])
        mixed = np.sqrt(1 - sum(shares)) * rng.normal(size=(len(codes[0]), 4))
        for share, side, code in zip(shares, sides, codes, strict=True):
            mixed += np.sqrt(share) * rng.normal(size=(side, 4))[code]
        y = mixed.sum(axis=1) + bend * mixed[:, 0] ** 2
        data = table(mixed[:, :3], y, o=codes[0], d=codes[1])
        return {"model": formula(3), "data": data, "cluster": BOTH}

    return draw


BOTH = ["o", "d"]
DESIGNS: dict[str, Draw] = {
    "null_gravity_squared": gravity(2, "pair"),
    "null_gravity_rows": gravity(1.7, None),
    "null_gravity_two_way": gravity(1.5, BOTH),
    "null_gravity_one_side": gravity(1.5, BOTH, slopes=(0, 0.4)),
    "null_gravity_both_sides": gravity(1.5, BOTH, slopes=(0.3, 0.3)),
    "gravity_bend": gravity(2, "pair", bend=0.08),
    "gravity_two_way_bend": gravity(1.5, BOTH, bend=0.08),
    "null_crossed_weak": crossed((0.15, 0.15), (30, 30)),
    "null_crossed_strong": crossed((0.35, 0.35), (30, 30)),
    "null_crossed_uneven": crossed((0.1, 0.4), (60, 15)),
    "null_crossed_none": crossed((0, 0), (30, 30)),
    "null_ties_5": visits(5),
    "null_ties_10": visits(10, n=3000),
    "null_ties_20": visits(20),
    "null_ties_cut_short": visits(5, is_cut_short=True),
    "ties_bend": visits(5, bend=0.12),
    "null_map_near": mapped(0.03),
    "null_map_far": mapped(0.1),
    "null_map_clumped": mapped(0.05, is_clumped=True),
    "null_map_repeated": mapped(0.05, repeats=7),
    "map_bend": mapped(0.05, 0.2),
    "null_order_mild": in_order(0.3, 150),
    "null_order_strong": in_order(0.8, 300),
    "null_order_probit": in_order(0.7, 600, family="probit"),
    "null_time_probit": events_in_time,
    "null_groups_small": in_groups(100, 6, 0.4),
    "null_groups_large": in_groups(40, 30, 0.2),
    "order_bend": in_order(0.5, 300, 0.25),
    "null_lag": dynamic(),
    "null_lag_panel": dynamic(units=100, periods=6),
    "null_lag_counts": counts_in_time,
    "second_lag": dynamic(second=0.25),
    "lagged_covariate": dynamic(of_x=0.6),
    "null_staggered": staggered(),
    "null_staggered_few_treated": staggered(treated=0.1),
    "growing_effect": staggered(growth=0.2),
    "effect_by_cohort": staggered(by_cohort=0.25),
    "diverging_trends": staggered(trend=0.2),
}
CULPRITS = {
    **dict.fromkeys(("gravity_bend", "gravity_two_way_bend"), ("far",)),
    **dict.fromkeys(("map_bend", "order_bend", "lagged_covariate"), ("x1",)),
    "ties_bend": ("x3",),
    "second_lag": ("y",),
}
