"""The spread of p-values over repeated random splits."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from misspec.inference.procedure import run_test, svm_score
from misspec.models.base import Model
from misspec.models.fitting import fit_model
from misspec.settings import Settings

# Fixed, so that changing B does not repeat every split.
ADAPTIVE_DRAWS = 199


def repeat_splits(
    model: Model,
    method: str,
    settings: Settings,
    count: int,
    learner: Any = None,
    progress: Callable[[str], object] = print,
) -> pd.DataFrame:
    """The seeds count up from the study's, so the first split is the one reported."""
    fit, rows = fit_model(model), []
    for done, seed in enumerate(range(settings.seed, settings.seed + count), 1):
        seeded = settings.changed(seed=seed, n_boot=ADAPTIVE_DRAWS)
        if method == "adaptive":
            verdict = run_test(model, fit, method, "bootstrap", seeded, learner, explain=False)
            rows.append((seed, "bootstrap", "projected", verdict.pvalue))
        else:
            score = svm_score(model, fit, method, seeded)
            rows += [
                (seed, "analytic", v, score.analytic_pvalue(v)) for v in ("projected", "paper")
            ]
        progress(f"{done} of {count} splits")
    return pd.DataFrame(rows, columns=["seed", "inference", "variance", "pvalue"])
