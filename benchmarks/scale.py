"""Time and memory as the rows grow, each beside a yardstick in the same run.

    python benchmarks/scale.py [REGEX]

The two sides take turns, so that a busy machine slows both, and each gives its median. Each has a
process of its own, whose peak memory, data included, is read after the first round.
"""

import multiprocessing
import re
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

COVARIATES = 20
ROUNDS = {10**5: 11, 200_000: 3, 10**6: 5, 10**7: 1}
# What is timed, and its yardstick: each a task and its rows.
CASES = {
    "adaptive, 100,000 rows / OLS": (("adaptive", 10**5), ("ols", 10**5)),
    "adaptive, 1,000,000 rows / OLS": (("adaptive", 10**6), ("ols", 10**6)),
    "logit, 1,000,000 rows / Logit": (("logit", 10**6), ("logit_fit", 10**6)),
    "one-class SVM, 1,000,000 rows / OLS": (("ocsvm", 10**6), ("ols", 10**6)),
    "absorbing, 1,000,000 rows / without": (("absorbing", 10**6), ("adaptive", 10**6)),
    "CSV, 1,000,000 rows / pandas": (("csv", 10**6), ("pandas", 10**6)),
    "predictions, 1,000,000 rows / logit": (("predicted", 10**6), ("logit", 10**6)),
    "multinomial, 200,000 rows / MNLogit": (("multinomial", 200_000), ("mnlogit", 200_000)),
    **{
        f"{family}, 200,000 rows / linear": ((family, 200_000), ("gaussian", 200_000))
        for family in ("ordered_logit", "cox", "zip")
    },
    "Parquet, 10,000,000 rows / 1,000,000": (("parquet", 10**7), ("parquet", 10**6)),
}


def sample(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j + 1}": rng.standard_normal(rows) for j in range(COVARIATES)})
    bend = 10 / np.sqrt(rows) * data["x3"] * data["x4"]
    return data.assign(y=data["x1"] - 0.5 * data["x2"] + bend + rng.standard_normal(rows))


def of_a_class(what: str, rows: int) -> Callable[[], Any]:
    """It has 8 covariates and, where it has categories, 4."""
    import statsmodels.api as sm

    from misspec import spec_test

    rng, x = np.random.default_rng(1), sample(rows).iloc[:, :8]
    index = ((x["x1"] - 0.5 * x["x2"]) / 2).to_numpy()
    utility = np.column_stack([0 * index, index, x["x3"] / 2, -index]) + rng.gumbel(size=(rows, 4))
    outcomes = {
        "gaussian": index + rng.standard_normal(rows),
        "ordered_logit": np.digitize(index + rng.logistic(size=rows), [-1, 0, 1]),
        "cox": rng.exponential(np.exp(-index)),
        "zip": rng.poisson(np.exp(0.5 + index)) * (rng.random(rows) < 0.7),
    }
    data = x.assign(y=outcomes.get(what, utility.argmax(axis=1)))
    if what == "mnlogit":
        y, design = data["y"].to_numpy(), sm.add_constant(x).to_numpy()
        return lambda: sm.MNLogit(y, design).fit(disp=0)
    if what == "cox":
        return partial(
            spec_test, "Surv(y, died) ~ .", data.assign(died=rng.random(rows) < 0.7), family=what
        )
    return partial(spec_test, "y ~ .", data, family=what)


def write(path: Path, rows: int) -> None:
    data = sample(rows)
    data.to_parquet(path) if path.suffix == ".parquet" else data.round(6).to_csv(path, index=False)


def task(what: str, rows: int, path: Path) -> Callable[[], Any]:
    import statsmodels.api as sm

    from misspec import spec_test

    if what in ("csv", "pandas", "parquet"):
        from misspec.tables.reader import read_table

        if what == "parquet":
            return lambda: spec_test("y ~ .", read_table(path).frame)
        return partial(read_table if what == "csv" else pd.read_csv, path)
    if rows == 200_000:
        return of_a_class(what, rows)
    data = sample(rows)
    if what == "predicted":
        risk = 1 / (1 + np.exp(0.5 * data["x2"] - data["x1"]).to_numpy())
        data["y"] = 1.0 * (np.random.default_rng(1).random(rows) < risk)
        return partial(spec_test, "y ~ .", data, family="logit", predictions=risk)
    if what.startswith("logit"):
        data["y"] = 1.0 * (data["y"] + np.random.default_rng(1).logistic(size=rows) > 0)
    if what in ("ols", "logit_fit"):
        y, x = data["y"].to_numpy(), sm.add_constant(data.drop(columns="y")).to_numpy()
        return lambda: sm.OLS(y, x).fit() if what == "ols" else sm.Logit(y, x).fit(disp=0)
    options: dict[str, Any] = {"logit": {"family": "logit"}, "ocsvm": {"method": "ocsvm"}}.get(
        what, {}
    )
    if what == "absorbing":
        # Ten years of each firm, with effects of both.
        data["firm"], data["year"] = np.divmod(np.arange(rows), 10)
        data["y"] += np.sin(data["firm"]) + 0.1 * data["year"]
        options = {"absorb": ["firm", "year"], "cluster": "firm"}
    return partial(spec_test, "y ~ .", data, **options)


@cache
def prepared(what: str, rows: int, path: Path) -> Callable[[], Any]:
    return task(what, rows, path)


def timed(what: str, rows: int, path: Path) -> tuple[float, float]:
    """One run's seconds, and the process's peak memory in GB."""
    run, start = prepared(what, rows, path), time.perf_counter()
    run()
    seconds = time.perf_counter() - start
    # BLAS's threads spin for a while, which would slow the other side.
    time.sleep(0.2)
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def fresh_process() -> Pool:
    return multiprocessing.get_context("spawn").Pool(1)


def file_for(folder: Path, what: str, rows: int) -> Path:
    path = folder / f"{rows}.{'parquet' if what == 'parquet' else 'csv'}"
    if what in ("csv", "pandas", "parquet") and not path.exists():
        with fresh_process() as process:
            process.apply(write, (path, rows))
    return path


def measure(folder: Path, sides: tuple[tuple[str, int], ...]) -> Any:
    """Rounds × sides × (seconds, GB)."""
    arguments = [(*side, file_for(folder, *side)) for side in sides]
    with fresh_process() as ours, fresh_process() as theirs:
        pairs = list(zip((ours, theirs), arguments, strict=True))
        rounds = range(ROUNDS[sides[0][1]])
        return np.array([[side.apply(timed, given) for side, given in pairs] for _ in rounds])


def main(only: str) -> None:
    print(f"{'':40}{'seconds':>9}{'yardstick':>11}{'ratio':>8}{'GB':>7}{'yardstick':>11}")
    with tempfile.TemporaryDirectory() as folder:
        for label in filter(partial(re.search, only), CASES):
            found = measure(Path(folder), CASES[label])
            (ours, theirs), peak = np.median(found[:, :, 0], axis=0), found[0, :, 1]
            times = f"{ours:9.3f}{theirs:11.3f}{ours / theirs:8.2f}"
            print(f"{label:40}{times}{peak[0]:7.2f}{peak[1]:11.2f}", flush=True)


if __name__ == "__main__":
    main("".join(sys.argv[1:]))
