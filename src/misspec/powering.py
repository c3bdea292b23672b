"""`power_analysis`: does the test work on these data?"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed

from misspec.api import TEST_OPTIONS, checked_inference, loaded
from misspec.diagnosis.power import power_fields
from misspec.errors import MisspecWarning
from misspec.intake.options import MODEL_OPTIONS
from misspec.intake.request import Request
from misspec.keywords import callers_names, refuse_unknown_keywords, with_keywords
from misspec.numerics.memory import FIXED_BYTES, REPAIR_WEIGHT, bytes_for, most_bytes, within_memory
from misspec.numerics.randomness import as_seed
from misspec.reports.progress import slow_progress
from misspec.result import PowerResult
from misspec.settings import PowerRun, Settings, picked
from misspec.simulation.from_fit import Trial
from misspec.tables.options import ReadOptions

# Starting other processes takes a few seconds, so they join only for more work than this.
SERIAL_SECONDS = 6.0
CHUNK_SECONDS = 1.0


@with_keywords(PowerRun.model_fields | MODEL_OPTIONS | TEST_OPTIONS)
def power_analysis(
    model: Any,
    data: Any = None,
    y: Any = None,
    *,
    method: str = "adaptive",
    inference: str | None = None,
    learner: Any = None,
    rng: int | np.random.Generator | None = None,
    **options: Any,
) -> PowerResult:
    """Simulate outcomes from the fitted model, and run the whole test on each.

    Parameters
    ----------
    model, data, y, method, inference, learner, rng
        As for `spec_test`. A `MomentModel` has no outcome to simulate.
    {options}

    Returns
    -------
    PowerResult
        The test's `size` on this design, a recalibrated `pvalue`, and the `power`.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the input.

    Notes
    -----
    Where the model fixes the outcome's law, outcomes are drawn from it. Otherwise standardised
    residuals are resampled, with their fitted spread and the declared dependence. The recalibrated
    p-value is the share of those runs whose p-value is as small as the data's (Beran).

    References
    ----------
    - Beran (1988), "Prepivoting Test Statistics: A Bootstrap View of Asymptotic
      Refinements", Journal of the American Statistical Association.

    Examples
    --------
    >>> from statsmodels.datasets import stackloss
    >>> plant = stackloss.load_pandas().data
    >>> found = power_analysis(
    ...     "STACKLOSS ~ AIRFLOW", plant, departure="0.1 * (AIRFLOW - 60)**2", replications=20
    ... )
    >>> found.size < found.power
    True
    """
    refuse_unknown_keywords(power_analysis, options)
    request = Request.of(model, data, y, **options, context=callers_names())
    settings = picked(Settings, {**options, "seed": as_seed(rng)})
    with slow_progress() as progress:
        run = picked(PowerRun, options)
        request = loaded(request, "power", ReadOptions(), progress, run.departure or "")[0]
        result = analyse_power(request, method, inference, settings, run, progress, learner)
    for caution in [*filter(None, [result.withheld]), *result.warnings]:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


@within_memory()
def analyse_power(
    request: Request,
    method: str,
    inference: str | None,
    settings: Settings,
    run: PowerRun,
    progress: Callable[[str], object],
    learner: Any = None,
) -> PowerResult:
    """`power_analysis` with its arguments grouped."""
    inference = checked_inference(method, inference, settings, learner)
    progress("Testing the data")
    trial = Trial.of(request, method, inference, settings, learner, run.departure)
    observed = trial.observed()
    facts = trial.facts(run.departure, run.replications)
    return PowerResult(**power_fields(facts, _replicated(trial, run, progress), *observed))


def _replicated(trial: Trial, run: PowerRun, progress: Callable[[str], object]) -> pd.DataFrame:
    start = time.perf_counter()
    tables, done = [trial.run([1])], 1
    seconds, numbers = time.perf_counter() - start, range(2, run.replications + 1)
    needed = FIXED_BYTES // 2 + bytes_for(
        len(trial.fit.sample), len(trial.fit.theta), REPAIR_WEIGHT
    )
    most = max(min(cpu_count(), most_bytes() // needed), 1)
    cores = run.cores or (most if seconds * len(numbers) > SERIAL_SECONDS else 1)
    size = max(min(int(CHUNK_SECONDS / seconds), len(numbers) // cores), 1)
    chunks = (delayed(trial.run)(numbers[k : k + size]) for k in range(0, len(numbers), size))
    for table in Parallel(cores, return_as="generator")(chunks):
        tables.append(table)
        done += table["replication"].nunique()
        progress(f"{done:,} of {run.replications:,} replications")
    return pd.concat(tables, ignore_index=True)
