"""Whether `power_analysis` mends the p-value of right models on which a test warns.

python benchmarks/recalibration.py [REPLICATIONS [REGEX]]

With 19 simulated outcomes, the recalibrated p-value is 0.05 if the data are the most extreme.
"""

import re
import sys
import warnings
import zlib

import numpy as np
import pandas as pd
from designs.parts import Arguments, Draw, Rng, formula, table
from joblib import Parallel, delayed

from misspec import InputError, power_analysis


def crowded(rng: Rng, rows: int, columns: int, fanning: float = 0, skew: float = 0) -> Arguments:
    x, normal = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    noise = np.exp(skew * normal - skew**2 / 2) - 1 if skew else normal
    y = x[:, :3].sum(axis=1) + np.exp(fanning * x[:, 0]) * noise
    return {"model": formula(columns), "data": table(x, y)}


def counts(rng: Rng) -> Arguments:
    x = rng.normal(size=(50, 18))
    y = rng.poisson(np.exp(1 + x[:, 0] / 2) * rng.gamma(1, 1, 50))
    return {"model": formula(18), "data": table(x, y), "family": "poisson"}


def categories(rng: Rng) -> Arguments:
    x = rng.normal(size=(70, 6))
    y = (x[:, :3] / 2 + rng.gumbel(size=(70, 3))).argmax(axis=1)
    return {"model": formula(6), "data": table(x, y), "family": "multinomial"}


def survival(rng: Rng) -> Arguments:
    x = rng.normal(size=(60, 10))
    life, end = rng.exponential(np.exp(-x[:, 0] / 2)), rng.uniform(0, 2, 60)
    data = table(x, np.minimum(life, end), died=1 * (life <= end))
    return {"model": formula(10).replace("y", "Surv(y, died)"), "data": data, "family": "cox"}


def weighted_events(rng: Rng) -> Arguments:
    x = rng.normal(size=(200, 4))
    data = table(x, rng.logistic(size=200) < x[:, 0] - 1.5, w=np.exp(1.2 * x[:, 0]))
    return {"model": formula(4), "data": data, "family": "logit", "weights": "w"}


def few_clusters(rng: Rng) -> Arguments:
    group = np.arange(10).repeat(np.arange(1, 11) * 3)
    x = (rng.normal(size=(10, 4))[group] + rng.normal(size=(len(group), 4))) / 2**0.5
    data = table(x[:, :3], x[:, 0] + np.exp(x[:, 3]), g=group)
    return {"model": formula(3), "data": data, "cluster": "g"}


def weak_instruments(rng: Rng) -> Arguments:
    z, (shock, noise) = rng.normal(size=(200, 3)), rng.normal(size=(2, 200))
    treatment = 0.08 * z.sum(axis=1) + 0.9 * shock + 0.4 * noise
    return {"model": "y ~ d | x1 + x2 + x3", "data": table(z, treatment + shock, d=treatment)}


DESIGNS: dict[str, Draw] = {
    "gp_40_by_20": lambda rng: crowded(rng, 40, 20) | {"method": "gp"},
    "40_by_20_uneven": lambda rng: crowded(rng, 40, 20, fanning=0.7),
    "60_by_12_uneven_skewed": lambda rng: crowded(rng, 60, 12, fanning=0.7, skew=1),
    "counts_50_by_18": counts,
    "categories_70_by_6": categories,
    "cox_60_by_10": survival,
    "weighted_events": weighted_events,
    "ten_clusters": few_clusters,
    "weak_instruments": weak_instruments,
}


def replicate(name: str, rep: int) -> dict[str, float]:
    given = DESIGNS[name](np.random.default_rng([zlib.crc32(name.encode()), rep]))
    try:
        with warnings.catch_warnings(action="ignore"):
            found = power_analysis(**given, replications=19, n_boot=99, cores=1, rng=rep)
    except InputError:
        return {}
    if found.pvalue is None or found.nominal_pvalue is None:
        return {}
    rejections = {"test": found.nominal_pvalue <= 0.05, "recalibrated": found.pvalue <= 0.05}
    return {**rejections, "size found": found.size}


def main(reps: int, only: str) -> None:
    for name in (name for name in DESIGNS if re.search(only, name)):
        runs = pd.DataFrame(Parallel(-1)(delayed(replicate)(name, rep) for rep in range(reps)))
        rates = runs.astype(float).mean().items()
        print(f"{name:24}", *(f"{key} {rate:.3f}  " for key, rate in rates), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, "".join(sys.argv[2:]))
