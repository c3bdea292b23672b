"""Time and memory as the rows grow, beside statsmodels' OLS fit of the same data.

    python benchmarks/scale.py

Each case runs in a fresh process, so that its peak memory is its own. The peak includes the data.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd
import statsmodels.api as sm

from misspec import spec_test

CASES = [(100_000, 20), (1_000_000, 20)]
ADAPTIVE_ONLY = [(400, 10), (2_000, 200), (20_000, 200)]


def sample(n: int, q: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{j + 1}": rng.standard_normal(n) for j in range(q)})
    bend = 10 / np.sqrt(n) * data["x3"] * data["x4"]
    return data.assign(y=data["x1"] - 0.5 * data["x2"] + bend + rng.standard_normal(n))


def measure(what: str, n: int, q: int) -> tuple[float, float, str]:
    """The best of a few runs in seconds, the peak memory in GB, and the first finding."""
    data, seconds, found = sample(n, q), [], ""
    design = sm.add_constant(data.drop(columns="y")).to_numpy() if what == "ols" else None
    for _ in range(20 if n < 1000 else 3):
        start = time.perf_counter()
        if what == "ols":
            sm.OLS(data["y"].to_numpy(), design).fit()
        else:
            found = "".join(f.label for f in spec_test("y ~ .", data, method=what).findings[:1])
        seconds.append(time.perf_counter() - start)
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, found


def main() -> None:
    print(f"{'n':>10}{'q':>5}  {'what':10}{'seconds':>8}{'× OLS':>8}{'GB':>6}  first finding")
    for n, q in CASES + ADAPTIVE_ONLY:
        for what in ["ols", *(["ocsvm", "nusvm"] if (n, q) in CASES else []), "adaptive"]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, memory, found = pool.apply(measure, (what, n, q))
            if what == "ols":
                baseline = seconds
            ratio = seconds / baseline
            print(
                f"{n:10,}{q:5}  {what:10}{seconds:8.3f}{ratio:8.1f}{memory:6.2f}  {found}",
                flush=True,
            )


if __name__ == "__main__":
    main()
