"""`spec_test`: any model, any test, in one call."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from misspec.diagnosis.checks.table import run_checks
from misspec.diagnosis.concluding import (
    conclusion_of,
    deferred_gap,
    policy_of,
    retests_of,
)
from misspec.diagnosis.explain import explain
from misspec.diagnosis.fit_record import fit_record
from misspec.diagnosis.gap.measure import check_tolerance
from misspec.diagnosis.verdict import FitSummary
from misspec.errors import InputError, MisspecWarning
from misspec.intake.options import MODEL_OPTIONS
from misspec.intake.readings import fit_with_readings
from misspec.intake.request import Request
from misspec.intake.specification import Specification
from misspec.intake.table import specify
from misspec.keywords import callers_names, refuse_unknown_keywords, with_keywords
from misspec.methods.adaptive.learned import check_learner
from misspec.methods.procedure import method_of, run_test
from misspec.methods.table import METHODS, choose_inference
from misspec.numerics.memory import within_memory
from misspec.numerics.randomness import as_seed
from misspec.numerics.threads import own_threads
from misspec.partitioned.route import partitions_to_sum
from misspec.reports.progress import slow_progress
from misspec.result import SpecTestResult
from misspec.settings import Focus, Relevance, Settings, picked
from misspec.tables.options import ReadOptions

# In Python the seed comes as `rng`.
TEST_OPTIONS = {name: option for name, option in Settings.model_fields.items() if name != "seed"}
IN_BATCHES = {"partitioned": ReadOptions.model_fields["partitioned"]}


@with_keywords(
    MODEL_OPTIONS | TEST_OPTIONS | Focus.model_fields | Relevance.model_fields | IN_BATCHES
)
def spec_test(
    model: Any,
    data: Any = None,
    y: Any = None,
    *,
    method: str = "adaptive",
    inference: str | None = None,
    learner: Any = None,
    rng: int | np.random.Generator | None = None,
    **options: Any,
) -> SpecTestResult:
    """Test whether a regression model is correctly specified.

    Parameters
    ----------
    model : str or fitted model
        A formula; a fitted statsmodels, pyfixest, linearmodels, lifelines, pyGAM or scikit-learn
        model; a `NonlinearModel`; or a `MomentModel`. Write instrumental variables as
        "y ~ regressors | instruments", and a Cox model as "Surv(time, event) ~ x".
        A formula is code: do not take one from a stranger.
    data, y : DataFrame, array or path, optional
        The table for a formula, a function or lifelines; X and y for scikit-learn or pyGAM. A
        formula's table may be a file, or a folder or pattern of Parquet files of any size.
    method : str
        "adaptive"; "nusvm" or "ocsvm" (Li and Song); "gp" (Escanciano); "kcm" (Muandet and others);
        or "icm" (Bierens).
    inference : {"analytic", "bootstrap"}, optional
        The SVM tests take either, and "analytic" by default. The other tests use the bootstrap.
    learner : scikit-learn regressor, optional
        For the adaptive test, in place of boosted trees.
    rng : int or numpy.random.Generator, optional
        Without one, seed 0 is used and recorded.
    {options}

    Returns
    -------
    SpecTestResult
        The statistic and its p-value, the `gap`, the `findings` and the `checks`. Where the data
        allow no sound verdict, `pvalue` is None, and `withheld` says why and what settles it.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the input.

    Notes
    -----
    The null hypothesis is E[ε(θ) | X] = 0 for some θ. Each test measures Σ (Πe)ᵢ (Πw)ᵢ, where w
    is a function of the covariates and Π removes the effect of estimating θ. The adaptive test is
    our own, and docs/method.md defines it.

    References
    ----------
    - Li and Song, "A Powerful Chi-Square Specification Test with Support Vectors".
    - Escanciano (2024), "A Gaussian Process Approach to Model Checks", Annals of Statistics.
    - Muandet, Jitkrittum and Kübler (2020), "Kernel Conditional Moment Test via Maximum
      Moment Restriction", Conference on Uncertainty in Artificial Intelligence.
    - Bierens (1982), "Consistent Model Specification Tests", Journal of Econometrics.

    Examples
    --------
    >>> from statsmodels.datasets import engel
    >>> result = spec_test("foodexp ~ income", engel.load_pandas().data)
    >>> result.pvalue < 0.05, result.findings[0].variables
    (True, ['income'])
    """
    refuse_unknown_keywords(spec_test, options)
    request = Request.of(model, data, y, **options, context=callers_names())
    settings = picked(Settings, {**options, "seed": as_seed(rng)})
    tolerance = picked(Relevance, options).tolerance
    reading = picked(ReadOptions, options)
    with within_memory(), slow_progress() as progress:
        focus = picked(Focus, options).effects
        given = request, method, inference, settings, learner, progress, tolerance, focus
        if isinstance(data, str | PathLike):
            result = check_files(Path(data).expanduser(), reading, *given)
        elif reading.partitioned:
            raise InputError("`partitioned` needs `data` to be the path of Parquet files.")
        else:
            result = check_model(*given)
    for caution in [*filter(None, [result.withheld]), *result.warnings]:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


def check_files(
    path: Path,
    reading: ReadOptions,
    request: Request,
    method: str,
    inference: str | None,
    settings: Settings,
    learner: Any,
    progress: Callable[[str], object],
    tolerance: float | None,
    focus: list[str] | None = None,
) -> SpecTestResult:
    """`check_model` on a stored table, which is loaded if it fits."""
    from misspec.intake.from_file import read_for_model

    inference = checked_inference(method, inference, settings, learner)
    options = {**dict(request.options), **dict(settings), **vars(request.roles), "effects": focus}
    if request.y is not None:
        raise InputError("`y` goes with arrays, and not with a file.")
    given = method, inference, settings, learner, progress, tolerance
    if partitions := partitions_to_sum(path, request.model, [method], options, reading):
        from misspec.partitioned.procedure import check_in_batches
        from misspec.partitioned.source import Source

        parts = check_in_batches(Source(request, partitions, settings.seed, reading), *given)
        return SpecTestResult.of(*parts, method, inference, settings.model_dump())
    progress(f"Reading {path}")
    formula = request.model if isinstance(request.model, str) else None
    table = read_for_model(path, reading, formula, request.roles)
    result = check_model(replace(request, data=table.frame), *given, focus)
    return replace(result, notes=[*table.notes, *result.notes])


def loaded(
    request: Request,
    command: str,
    reading: ReadOptions,
    progress: Callable[[str], object],
    departure: str = "",
) -> tuple[Request, list[str]]:
    """The request with its table in memory, and the reader's notes."""
    from misspec.intake.from_file import read_for_model

    if not isinstance(request.data, str | PathLike):
        return request, []
    path, formula = Path(request.data).expanduser(), request.model
    # This refuses a table that is too large.
    partitions_to_sum(path, formula, [], {**vars(request.roles), command: True}, reading)
    progress(f"Reading {path}")
    formula = formula if isinstance(formula, str) else None
    table = read_for_model(path, reading, formula, request.roles, departure)
    return replace(request, data=table.frame), table.notes


def check_model(
    asked: Request | Specification,
    method: str,
    inference: str | None,
    settings: Settings,
    learner: Any = None,
    progress: Callable[[str], object] = lambda step: None,
    tolerance: float | None = None,
    focus: list[str] | None = None,
) -> SpecTestResult:
    """`spec_test` with its arguments grouped."""
    inference = checked_inference(method, inference, settings, learner)
    with own_threads() if METHODS[method].has_own_threads else nullcontext():
        progress("Fitting the model")
        specification = specify(asked) if isinstance(asked, Request) else asked
        model = specification.model
        method_of(method).refuse(model, settings)
        check_tolerance(model, tolerance)
        fit = fit_with_readings(specification)
        progress(f"Learning where to look in {len(fit.sample):,} rows")
        test = run_test(method, model, fit, settings, learner)
        progress(f"Testing {len(fit.sample):,} rows")
        decided = tolerance, policy_of(method), retests_of(test, learner)
        conclusion = conclusion_of(test, explain(test), inference, *decided)
        if not METHODS[method].explains:
            conclusion = replace(conclusion, _gap=deferred_gap(fit, settings))
        if focus and not conclusion.withheld:
            from misspec.repairs.procedure import Repair

            work = Repair(specification.request, settings, focus)
            work.mend_index(conclusion, progress)
            conclusion = replace(conclusion, effects=work.named_effects())
        progress("Checking the residuals")
        summary = FitSummary.from_fit(fit_record(fit, run_checks(fit)))
        return SpecTestResult.of(summary, conclusion, method, inference, settings.model_dump())


def checked_inference(method: str, inference: str | None, settings: Settings, learner: Any) -> str:
    """The way to the p-value, once the method is known to take these arguments."""
    inference = choose_inference(method, inference)
    if learner is not None:
        if not METHODS[method].takes_learner:
            raise InputError("`learner` goes only with method 'adaptive'.")
        check_learner(learner)
    if settings.multiplier not in (None, "rademacher") and not METHODS[method].takes_multiplier:
        raise InputError("The adaptive test has its own bootstrap; leave `multiplier` unset.")
    return inference
