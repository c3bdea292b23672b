"""The adaptive test's size, power and naming of culprits, on the designs in designs.py.

    python benchmarks/power.py [--reps 200] [--only REGEX] [--arena PATH/arena.py]

`named` is the share of rejections whose first finding gives exactly the culprit's variables.
With --arena, the designs and their data come from that script.
"""

import argparse
import re
import runpy
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from designs import DESIGNS
from threadpoolctl import threadpool_limits

from misspec import MisspecWarning, spec_test

# An empty tuple is the link function.
ARENA_CULPRITS = {
    **dict.fromkeys(["index_quadratic", "index_wave", "logit_wrong_link"], ()),
    "side_quadratic": ("x6",),
    "interaction": ("x4", "x5"),
    "threshold": ("x4",),
    "corner": ("x4", "x5", "x6"),
    "survey_log_income": ("x2",),
    "fanning_kink": ("x2",),
    "logit_interaction": ("x2", "x4"),
    "poisson_quadratic": ("x4",),
}


def measure(name: str, reps: int, arena: str | None) -> str:
    warnings.simplefilter("ignore", MisspecWarning)
    design: Any = (runpy.run_path(arena)["DESIGNS"] if arena else DESIGNS)[name]
    culprit = ARENA_CULPRITS.get(name) if arena else design.culprit
    firsts = []
    for rep in range(reps):
        arguments: dict[str, Any]
        if arena:
            formula, data = design.sample(name, rep)
            arguments = {"model": formula, "data": data, "family": design.family}
        else:
            arguments = design.draw(np.random.default_rng([zlib.crc32(name.encode()), rep]))
        result = spec_test(**arguments, rng=rep)
        if result.pvalue <= 0.05:
            firsts.append(result.findings[0])
    named = ""
    if culprit is not None and firsts:
        hits = [tuple(f.variables) == culprit if culprit else f.kind == "link" for f in firsts]
        named = f"{np.mean(hits):.2f}"
    return f"{name:28}{len(firsts) / reps:9.3f}{named:>7}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--only", default="")
    parser.add_argument("--arena")
    given = parser.parse_args()
    designs = runpy.run_path(given.arena)["DESIGNS"] if given.arena else DESIGNS
    names = [name for name in designs if re.search(given.only, name)]
    print(f"{'design':28}{'rejected':>9}{'named':>7}")
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for line in pool.map(partial(measure, reps=given.reps, arena=given.arena), names):
            print(line, flush=True)


if __name__ == "__main__":
    main()
