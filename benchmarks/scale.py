"""Time and memory as the rows grow, beside statsmodels' OLS fit of the same data.

    python benchmarks/scale.py

Each case runs in a fresh process, so that its peak memory is its own. The peak includes the data.
"""

import multiprocessing
import resource
import sys
import time
from typing import Any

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


def panel(n: int, q: int) -> pd.DataFrame:
    """Ten years of each firm, with effects of both."""
    firm, year = np.divmod(np.arange(n), 10)
    data = sample(n, q).assign(firm=firm, year=year)
    return data.assign(y=data["y"] + np.sin(firm) + 0.1 * year)


def measure(what: str, n: int, q: int) -> tuple[float, float, str]:
    """The best of a few runs in seconds, the peak memory in GB, and the first finding."""
    is_panel = what == "absorbing"
    data, seconds, found = (panel if is_panel else sample)(n, q), [], ""
    options: Any = {"absorb": ["firm", "year"], "cluster": "firm"} if is_panel else {"method": what}
    design = sm.add_constant(data.drop(columns="y")).to_numpy() if what == "ols" else None
    for _ in range(20 if n < 1000 else 2):
        start = time.perf_counter()
        if what == "ols":
            sm.OLS(data["y"].to_numpy(), design).fit()
        else:
            found = "".join(f.label for f in spec_test("y ~ .", data, **options).findings[:1])
        seconds.append(time.perf_counter() - start)
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return min(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, found


def main() -> None:
    print(f"{'n':>10}{'q':>5}  {'what':10}{'seconds':>8}{'× OLS':>8}{'GB':>6}  first finding")
    for n, q in CASES + ADAPTIVE_ONLY:
        for what in [
            "ols",
            "adaptive",
            *(["absorbing", "ocsvm", "nusvm"] if (n, q) in CASES else []),
        ]:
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
