"""The paper's running-time table, measured here."""

import os
import platform
import time
from pathlib import Path
from statistics import median

import pandas as pd

from misspec.methods.procedure import run_test
from misspec.numerics.randomness import stream
from misspec.settings import Settings
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.structure.stage import settled_fit

# The paper gives these seconds for 1,000 repetitions on 32 cores.
PUBLISHED_SECONDS = {
    ("nusvm", "bootstrap"): 1.18,
    ("nusvm", "analytic"): 0.18,
    ("ocsvm", "bootstrap"): 1.02,
    ("ocsvm", "analytic"): 0.16,
    ("gp", "bootstrap"): 52.80,
    ("kcm", "bootstrap"): 47.61,
    ("icm", "bootstrap"): 56.25,
}


def time_tests(replications: int, seed: int) -> pd.DataFrame:
    """DGP 2 with n = 400, q = 20 and B = 500, from the arrays to the p-value."""
    settings = Settings(train_share=0.1, standardize=False, theta_from="train", ridge=0, n_boot=500)
    samples = [
        draw_paper_design("dgp2", stream(seed, "timing", r), 400, 20) for r in range(replications)
    ]
    seconds: dict[tuple[str, str], list[float]] = {test: [] for test in PUBLISHED_SECONDS}
    # Taking turns, and the median, keep other jobs on the machine from favouring one test.
    for x, y in samples:
        for (method, inference), times in seconds.items():
            start = time.perf_counter()
            model = paper_model("dgp2", x, y)
            test = run_test(method, model, settled_fit(model), settings)
            _ = test.analytic("paper") if inference == "analytic" else test.pvalue
            times.append(time.perf_counter() - start)
    rows = [
        (*test, 1000 * median(times), PUBLISHED_SECONDS[test]) for test, times in seconds.items()
    ]
    return pd.DataFrame(rows, columns=["method", "inference", "seconds_per_1000", "published"])


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"
