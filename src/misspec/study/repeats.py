"""The spread of p-values over repeated random splits."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from misspec.diagnosis.concluding import given_pvalue, policy_of
from misspec.methods.procedure import run_test
from misspec.methods.table import METHODS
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
    is_named: bool = True,
    progress: Callable[[str], object] = print,
) -> pd.DataFrame:
    """The seeds count up from the study's, so the first split is the one reported. A p-value
    that is withheld is missing."""
    rows = []
    for done, seed in enumerate(range(settings.seed, settings.seed + count), 1):
        seeded = settings.changed(seed=seed, n_boot=DRAWS)
        test = run_test(method, model, fit, seeded, learner)
        inference = METHODS[method].inferences[0]
        for variance in ("projected", "paper")[: 2 if inference == "analytic" else 1]:
            test.settings = seeded.changed(variance=variance)
            pvalue = given_pvalue(test, inference, policy_of(method, is_named), learner)
            rows.append((seed, inference, variance, np.nan if pvalue is None else pvalue))
        progress(f"{done} of {count} splits")
    return pd.DataFrame(rows, columns=["seed", "inference", "variance", "pvalue"])
