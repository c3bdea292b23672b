"""The spread of p-values over repeated random splits."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from misspec.methods.procedure import run_test
from misspec.methods.wild import analytic_results
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.settings import Settings

# The number is fixed, so that changing B does not repeat every split.
DRAWS = 199


def repeat_splits(
    model: Model | None,
    fit: Fit,
    method: str,
    settings: Settings,
    count: int,
    learner: Any = None,
    progress: Callable[[str], object] = print,
) -> pd.DataFrame:
    """The seeds count up from the study's, so the first split is the one reported."""
    rows = []
    for done, seed in enumerate(range(settings.seed, settings.seed + count), 1):
        seeded = settings.changed(seed=seed, n_boot=DRAWS)
        test = run_test(method, model, fit, seeded, learner)
        analytic = [(seed, "analytic", v, n["pvalue"]) for v, n in analytic_results(test).items()]
        rows += analytic or [(seed, "bootstrap", "projected", test.pvalue)]
        progress(f"{done} of {count} splits")
    return pd.DataFrame(rows, columns=["seed", "inference", "variance", "pvalue"])
