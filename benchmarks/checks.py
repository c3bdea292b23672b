"""How often each further check rejects at the 5% level.

python benchmarks/checks.py [REPLICATIONS]
"""

import sys
import zlib

import numpy as np
import pandas as pd
from designs.checks import DESIGNS
from threadpoolctl import threadpool_limits

from misspec.diagnosis.checks.table import LAW, run_checks
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.structure.stage import settled_fit


def rejections(name: str, rep: int) -> dict[str, bool]:
    given = DESIGNS[name](np.random.default_rng([zlib.crc32(name.encode()), rep]))
    fit = settled_fit(build_model(Request.of(given["model"], given["data"], **given)))
    return {
        name: check.pvalue <= 0.05 for name, check in run_checks(fit).checks.items() if name in LAW
    }


def main(reps: int) -> None:
    for name in DESIGNS:
        rates = pd.DataFrame([rejections(name, rep) for rep in range(reps)]).mean()
        print(f"{name:26}", *(f"{check} {rate:.3f}  " for check, rate in rates.items()), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(int(sys.argv[1]) if sys.argv[1:] else 1000)
