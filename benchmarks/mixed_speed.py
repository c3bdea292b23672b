"""A mixed model's test, beside lme4's fit and DHARMa's tests. It needs Rscript with both packages.

python benchmarks/mixed_speed.py
"""

import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from designs.mixed import grouped

from misspec import spec_test

IN_R = """
suppressMessages({{library(lme4); library(DHARMa)}})
d <- read.csv("{path}")
best <- function(f) min(replicate({runs}, system.time(f())[["elapsed"]]))
fit <- best(function() m <<- glmer(y ~ x1 + x2 + x3 + (1 | g), d, binomial))
tests <- if (nrow(d) > 1000) NA else best(function() {{
  r <- simulateResiduals(m)
  testUniformity(r, plot = FALSE); testDispersion(r, plot = FALSE); testQuantiles(r, plot = FALSE)
}})
cat("\\n", fit, tests)
"""


def main() -> None:
    for groups, size, runs in ((60, 10, 3), (5000, 20, 1)):
        given, seconds = grouped(np.random.default_rng(0), groups=groups, size=size), []
        for _ in range(runs):
            start = time.perf_counter()
            spec_test(**given)
            seconds.append(time.perf_counter() - start)
        with tempfile.TemporaryDirectory() as folder:
            given["data"].to_csv(path := Path(folder, "d.csv"))
            (script := Path(folder, "peers.R")).write_text(IN_R.format(path=path, runs=runs))
            said = subprocess.check_output(["Rscript", script], text=True)
        fit, tests = (float(word.replace("NA", "nan")) for word in said.split()[-2:])
        peak, ours = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, min(seconds)
        print(
            f"{groups * size:7,} rows: {ours:.2f} s and {peak:.1f} GB; {ours / fit:.2f} of lme4's "
            f"fit, and {ours / tests:.2f} of DHARMa's tests"
        )


if __name__ == "__main__":
    main()
