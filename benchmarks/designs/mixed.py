"""Mixed models, matched sets and surveys, right and wrong."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtr

from designs.parts import Arguments, Array, Draw, Rng, formula, table


def departure(x: Array, square: float, product: float = 0) -> Array:
    return square * (x[:, 1] ** 2 - 1) + product * x[:, 0] * x[:, 1]


def outcome_of(family: str, index: Array, rng: Rng) -> Array:
    if family in ("logit", "probit"):
        return rng.binomial(1, (expit if family == "logit" else ndtr)(index))
    if family == "gaussian":
        return index + rng.normal(size=len(index))
    mean = np.exp(index) * (1 if family == "poisson" else rng.gamma(3, 1 / 3, len(index)))
    return mean if family == "gamma" else rng.poisson(mean)


def grouped(
    rng: Rng,
    family: str = "logit",
    square: float = 0,
    product: float = 0,
    groups: int = 60,
    size: int = 10,
    is_skewed: bool = False,
    is_uneven: bool = False,
    correlated: float = 0,
) -> Arguments:
    """Each group has an intercept. Uneven groups differ in size, and share some covariates."""
    sizes = rng.geometric(1 / size, groups) if is_uneven else size
    x = rng.normal(size=(len(g := np.repeat(np.arange(groups), sizes)), 3))
    levels = rng.normal(size=(groups, 3))
    x = (x * [1, 0.7, 0] + levels[g] * [0.5, 0.7, 1]) if is_uneven or correlated else x
    effects = rng.gamma(4, 0.6, groups) - 2.4 if is_skewed else rng.normal(0, 1.2, groups)
    index = -0.3 + x @ [0.8, -0.5, 0.3] + (effects + correlated * levels[:, 1])[g]
    index = index if family in ("logit", "probit", "gaussian") else 0.5 + index / 2
    y = outcome_of(family, index + departure(x, square, product), rng)
    return {"model": formula(3) + " + (1 | g)", "data": table(x, y, g=g), "family": family}


def slopes(rng: Rng, square: float = 0, product: float = 0, groups: int = 60) -> Arguments:
    g, x = np.arange(10 * groups) // 10, rng.normal(size=(10 * groups, 3))
    own = rng.normal(0, 0.5, groups)[g] + rng.normal(0, 0.3, groups)[g] * x[:, 0]
    y = rng.poisson(np.exp(0.5 + x @ [0.3, -0.2, 0.1] + own + departure(x, square, product)))
    return {"model": formula(3) + " + (1 + x1 | g)", "data": table(x, y, g=g), "family": "poisson"}


def crossed(rng: Rng, square: float = 0, family: str = "logit") -> Arguments:
    """40 people answer 24 items. The first covariate is the person's, and the last the item's."""
    person, item = np.divmod(np.arange(960), 24)
    x = np.c_[rng.normal(size=40)[person], rng.normal(size=960), rng.normal(size=24)[item]]
    index = x @ [0.4, -0.5, 0.3] + rng.normal(size=40)[person] + rng.normal(0, 0.7, 24)[item]
    y = outcome_of(family, index / (1 + (family == "poisson")) + departure(x, square), rng)
    model = formula(3) + " + (1 | person) + (1 | item)"
    return {"model": model, "data": table(x, y, person=person, item=item), "family": family}


def nested(
    rng: Rng, square: float = 0, family: str = "negbin", sites: int = 35, size: int = 5
) -> Arguments:
    """Each site has 4 plots, which are numbered afresh."""
    plot, x = np.arange(4 * sites * size) // size, rng.normal(size=(4 * sites * size, 3))
    own = rng.normal(0, 0.5, sites)[plot // 4] + rng.normal(0, 0.3, 4 * sites)[plot]
    index = 1 + (x @ [0.3, -0.2, 0.1] + own) * (3 if family == "logit" else 1)
    data = table(
        x, outcome_of(family, index + departure(x, square), rng), site=plot // 4, plot=plot % 4
    )
    return {"model": formula(3) + " + (1 | site/plot)", "data": data, "family": family}


def trials(rng: Rng) -> Arguments:
    g, x, n = np.arange(240) // 6, rng.normal(size=(240, 3)), rng.integers(2, 25, 240)
    y = rng.binomial(n, expit(-1 + x @ [0.5, -0.3, 0.2] + rng.normal(0, 0.7, 40)[g]))
    model = "cbind(y, n - y) ~ x1 + x2 + x3 + (1 | g)"
    return {"model": model, "data": table(x, y, g=g, n=n), "family": "binomial"}


def matched(rng: Rng, square: float = 0, size: int = 3, is_panel: bool = False) -> Arguments:
    """Each set has one case. In a panel it has as many as come."""
    sets = np.arange(1200) // size
    x = rng.normal(size=(1200, 3)) + (levels := rng.normal(0, 0.5, (1200 // size, 3))[sets])
    index = x @ [0.6, -0.4, 0.2] + departure(x, square)
    utility = (index + rng.gumbel(size=1200)).reshape(-1, size)
    y = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    y = outcome_of("logit", index + 2 * levels[:, 0], rng) if is_panel else y
    return {"model": formula(3), "data": table(x, y, set=sets), "family": "logit", "absorb": "set"}


def stratified(rng: Rng, square: float = 0, size: int = 4) -> Arguments:
    sets = np.arange(1200) // size
    x = rng.normal(size=(1200, 3)) + rng.normal(0, 0.5, (1200 // size, 3))[sets]
    life = rng.exponential(
        np.exp(-(x @ [0.6, -0.4, 0.2] + departure(x, square) + rng.normal(size=1200)[sets]))
    )
    end = rng.uniform(0, 5, 1200)
    data = table(x, np.minimum(life, end), died=1 * (life < end), set=sets)
    return {"model": "Surv(y, died) ~ x1 + x2 + x3 + strata(set)", "data": data, "family": "cox"}


def survey(rng: Rng, square: float = 0) -> Arguments:
    """16 strata have two sampling units, which are numbered 1 and 2 in each."""
    unit = np.arange(3200) // 100
    x = rng.normal(size=(3200, 3)) + rng.normal(0, 0.3, (32, 3))[unit]
    y = x.sum(axis=1) + departure(x, square) + rng.normal(0, 0.2, 32)[unit] + rng.normal(size=3200)
    data = table(x, y, stratum=unit // 2, unit=1 + unit % 2, w=rng.lognormal(0.3 * x[:, 0], 0.5))
    return {
        "model": formula(3),
        "data": data,
        "weights": "w",
        "cluster": "unit",
        "strata": "stratum",
    }


def with_fault(rng: Rng, fault: str, groups: int = 60) -> Arguments:
    """The mean is right, and one further check should fail."""
    if fault == "slope":
        return slopes(rng, groups=groups) | {"model": formula(3) + " + (1 | g)"}
    given = grouped(rng, "negbin" if fault == "dispersion" else "poisson", groups=groups)
    given["data"]["y"] *= rng.random(10 * groups) > 0.1 * (fault == "zeros")
    return given | {"family": "poisson"}


DESIGNS: dict[str, Draw] = {
    "null_logit": grouped,
    "null_skewed_intercepts": partial(grouped, is_skewed=True),
    "null_pairs": partial(grouped, groups=1000, size=2),
    "null_twelve_groups": partial(grouped, groups=12, size=30, is_uneven=True),
    **{
        f"null_uneven_{family}": partial(grouped, family=family, is_uneven=True)
        for family in ("gaussian", "probit", "poisson", "negbin", "gamma")
    },
    "null_uneven_skewed": partial(grouped, family="poisson", is_uneven=True, is_skewed=True),
    "null_trials": trials,
    "null_slopes": slopes,
    "null_slopes_in_1000_groups": partial(slopes, groups=1000),
    "null_crossed": crossed,
    "null_crossed_linear": partial(crossed, family="gaussian"),
    "null_crossed_counts": partial(crossed, family="poisson"),
    "null_nested": nested,
    "null_nested_pairs": partial(nested, family="logit", sites=300, size=2),
    "null_matched": matched,
    "null_logit_panel": partial(matched, size=6, is_panel=True),
    "null_stratified_cox": stratified,
    "null_cox_in_40_strata": partial(stratified, size=30),
    "null_survey": survey,
    "logit_square": partial(grouped, square=0.3),
    "logit_product": partial(grouped, product=0.45),
    "correlated_effects": partial(grouped, family="gaussian", correlated=1.0),
    "slopes_square": partial(slopes, square=0.08),
    "slopes_product": partial(slopes, product=0.12),
    "crossed_square": partial(crossed, square=0.26),
    "nested_square": partial(nested, square=0.11),
    "matched_square": partial(matched, square=0.22),
    "stratified_cox_square": partial(stratified, square=0.15),
    "survey_square": partial(survey, square=0.08),
    **{
        f"only_{fault}": partial(with_fault, fault=fault)
        for fault in ("slope", "dispersion", "zeros")
    },
}
CULPRITS: dict[str, tuple[str, ...]] = {
    name: ("x2",) for name in DESIGNS if name.endswith(("square", "effects"))
}
CULPRITS |= {name: ("x1", "x2") for name in DESIGNS if name.endswith("product")}
