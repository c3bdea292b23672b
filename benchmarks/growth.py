"""Each dimension of each command at ten times its size: the ratio of the times, and the memory.

    python benchmarks/growth.py [REGEX]

Each side runs in a process of its own, on one thread, within 6 GB. `allowed` is what
the library reckons for the larger side, by which jobs are refused and rules ask for memory.
"""

import os
import re
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec import InputError, power_analysis, repair, spec_test
from misspec.models.table import FAMILIES
from misspec.numerics.memory import FIXED_BYTES, REPAIR_WEIGHT, bytes_for

MOST_BYTES, MOST_SECONDS = 6 * 2**30, 120
Arguments = dict[str, Any]


def job(
    folder: Path,
    family: str = "gaussian",
    rows: int = 5000,
    covariates: int = 4,
    levels: int = 10,
    terms: str = "",
    files: int = 0,
    **options: Any,
) -> Arguments:
    """A model that lacks a square. `g` and `h` have so many levels, and `near` follows `g`."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, covariates))).add_prefix("x")
    formula = " + ".join(data) + terms
    g, h = rng.integers(levels, size=(2, rows))
    index = (0.5 * data["x0"] + 0.15 * data["x1"] ** 2).to_numpy() + 0.3 * np.sin(g) * bool(terms)
    classes = options.pop("classes", 4)
    latent, mean = index + rng.logistic(size=rows), np.exp(index.clip(max=3))
    ranks = (latent.argsort().argsort() * classes) // rows
    outcomes = {
        **dict.fromkeys(("ordered_logit", "multinomial"), ranks),
        **dict.fromkeys(("poisson", "negbin"), rng.poisson(mean * rng.gamma(5, 0.2, rows))),
        **dict.fromkeys(("zip", "hurdle"), rng.poisson(mean) * (rng.random(rows) < 0.7)),
        "logit": 1 * (latent > 0.5),
        "beta": rng.beta(4 * mean, 4).clip(1e-6, 1 - 1e-6),
        "cox": rng.exponential(1 / mean),
    }
    data = data.assign(y=outcomes.get(family, latent), g=g, h=h, died=1 * (rng.random(rows) < 0.8))
    data = data.assign(near=g // 5 + rng.integers(3, size=rows), t=np.arange(rows))
    data = data.assign(lat=rng.uniform(40, 50, rows), lon=rng.uniform(0, 10, rows))
    for k in range(files):
        data[k::files].to_parquet(folder / f"{k}.parquet", index=False)
    model = f"{'Surv(y, died)' if family == 'cox' else 'y'} ~ {formula}"
    given = {"data": folder, "partitioned": True} if files else {"data": data}
    return {"model": model, "family": family, "n_boot": 99, **given, **options}


SOME = ("gaussian", "logit", "negbin", "quantile", "ordered_logit", "multinomial", "zip")
FAMILIES_AND_MORE = (*SOME, "hurdle", "beta", "cox")
FACTOR, INTERCEPTS = {"terms": " + C(g)", "rows": 20_000}, {"terms": " + (1 | g)"}
POWER = {"departure": "0.1 * x0**2", "replications": 20, "cores": 1}
# Each case has a command, a dimension with its smaller size, and what else the job has.
CASES: list[tuple[Callable[..., Any], str, int, Arguments]] = [
    *((spec_test, "rows", 30_000, {"family": f, "covariates": 10}) for f in FAMILIES_AND_MORE),
    *((spec_test, "covariates", 10, {"family": f}) for f in FAMILIES_AND_MORE),
    *((spec_test, "levels", 90, FACTOR | {"family": f}) for f in ("gaussian", "logit")),
    *((spec_test, "levels", 30, FACTOR | {"family": f}) for f in ("cox", "quantile", "zip")),
    *((spec_test, "classes", 3, {"family": f}) for f in ("ordered_logit", "multinomial")),
    *((spec_test, "n_boot", 9999, {"method": m, "rows": 1000}) for m in ("adaptive", "gp")),
    (spec_test, "n_boot", 9999, {"family": "logit", "rows": 1000}),
    (spec_test, "n_boot", 9999, {"files": 2}),
    (spec_test, "covariates", 90, {"rows": 10_000}),
    (spec_test, "covariates", 300, {"rows": 1000, "estimator": "lasso"}),
    (spec_test, "files", 100, {"rows": 40_000}),
    (spec_test, "rows", 2000, {"method": "gp"}),
    (spec_test, "rows", 30_000, {"method": "nusvm"}),
    (spec_test, "rows", 30_000, {"time": "t"}),
    (spec_test, "rows", 30_000, {"coordinates": ["lat", "lon"]}),
    (spec_test, "levels", 1000, {"rows": 100_000, "cluster": ["g", "h"]}),
    (spec_test, "levels", 1000, {"rows": 100_000, "absorb": ["g", "h"]}),
    (spec_test, "levels", 1000, {"rows": 100_000, "absorb": ["g", "near"], "family": "poisson"}),
    (spec_test, "levels", 200, {"rows": 20_000, "terms": " + strata(g)", "family": "cox"}),
    (spec_test, "rows", 10_000, {"absorb": "g", "family": "logit", "levels": 1000}),
    (spec_test, "rows", 20_000, INTERCEPTS | {"family": "logit", "levels": 1000}),
    (spec_test, "levels", 50, {"terms": " + (1 | g) + (1 | h)"}),
    *((repair, "rows", 20_000, {"family": f}) for f in ("gaussian", "logit", "cox", "zip")),
    *((repair, "covariates", 8, {"family": f}) for f in ("gaussian", "logit", "multinomial")),
    (repair, "levels", 50, FACTOR),
    (repair, "levels", 1000, {"rows": 50_000, "absorb": "g"}),
    (repair, "rows", 5000, INTERCEPTS | {"family": "poisson", "levels": 200}),
    (power_analysis, "rows", 2000, POWER),
    (power_analysis, "replications", 20, POWER | {"rows": 500}),
]


def measured(command: Callable[..., Any], settings: Arguments) -> tuple[float, float, float, str]:
    """Seconds of CPU, GB at the peak, GB allowed, and any refusal."""
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        spec_test(**job(Path(folder), rows=1000))
        arguments, start = job(Path(folder), **settings), time.process_time()
        try:
            command(model := arguments.pop("model"), **arguments)
        except InputError as refusal:
            return time.process_time() - start, np.nan, np.nan, str(refusal)
    weight = FAMILIES[arguments["family"]].memory_weight(settings.get("classes", 4))
    weight += (command is not spec_test) * REPAIR_WEIGHT
    width = settings.get("covariates", 4) + ("C(g)" in model) * settings.get("levels", 10) + 1
    allowed = FIXED_BYTES + bytes_for(settings.get("rows", 5000), width, weight)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.process_time() - start, peak, allowed / 1e9, ""


def alone(command: Callable[..., Any], settings: Arguments) -> tuple[float, float, float, str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        try:
            return pool.submit(measured, command, settings).result()
        except Exception as failure:  # A limit may kill the process.
            return np.nan, np.nan, np.nan, f"FAILED: {failure!r}"


def main(only: str) -> None:
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    print(f"{'':72}{'seconds':>8}{'ratio':>7}{'GB':>6}{'allowed':>8}")
    for command, dimension, size, others in CASES:
        label = f"{command.__name__}, {size:,} {dimension}: {' '.join(map(str, others.values()))}"
        if re.search(only, label):
            small, large = map(
                partial(alone, command), (others | {dimension: size * k} for k in (1, 10))
            )
            numbers = f"{large[0]:8.1f}{large[0] / small[0]:7.1f}{large[1]:6.1f}{large[2]:8.1f}"
            print(f"{label[:72]:72}{numbers} {large[3][:100]}", flush=True)


if __name__ == "__main__":
    main("".join(sys.argv[1:]))
