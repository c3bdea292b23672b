"""Each of the paper's tests beside its literal transcription: n = 400, q = 20, B = 500.

    python benchmarks/speed.py

Both sides go from the arrays to the p-value, on one thread, in alternating rounds. Ours also
looks for lags and for related rows, which the literal form does not. The last column leaves out the
second search, as `independent=True` does.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import literal
import numpy as np
from threadpoolctl import threadpool_limits

from misspec.methods.procedure import run_test
from misspec.settings import Settings
from misspec.simulation.grids import PAPER_METHODS
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.structure.stage import settled_fit

DRAWS, ROUNDS, SAMPLES = 500, 15, 20
SETTINGS = Settings(train_share=0.1, standardize=False, theta_from="train", ridge=0, n_boot=DRAWS)


def library_pvalue(method: str, x: Any, y: Any, is_independent: bool = False) -> float:
    model = paper_model("dgp2", x, y)
    if is_independent:
        model = replace(model, sample=replace(model.sample, is_independent=True))
    return run_test(method, model, settled_fit(model), SETTINGS).pvalue


def milliseconds(test: Callable[[Any, Any], float], samples: list[Any]) -> float:
    start = time.perf_counter()
    for x, y in samples:
        test(x, y)
    return 1000 * (time.perf_counter() - start) / len(samples)


def main() -> None:
    rng = np.random.default_rng(0)
    samples = [draw_paper_design("dgp2", rng, 400, 20) for _ in range(SAMPLES)]
    print(f"{'test':8}{'literal ms':>12}{'misspec ms':>12}{'ratio':>8}{'independent':>13}")
    for method in PAPER_METHODS:
        slow = partial(literal.pvalue, method, draws=DRAWS, rng=rng)
        fast = partial(library_pvalue, method)
        sides = slow, fast, partial(fast, is_independent=True)
        rounds = [[milliseconds(side, samples) for side in sides] for _ in range(ROUNDS)]
        theirs, ours, declared = np.median(rounds, axis=0)
        print(f"{method:8}{theirs:12.2f}{ours:12.2f}{theirs / ours:8.1f}{theirs / declared:13.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
