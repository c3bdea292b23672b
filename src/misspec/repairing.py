"""`repair`: from a rejected model to one that could be published."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from misspec.api import check_model, loaded
from misspec.errors import MisspecWarning
from misspec.intake.options import MODEL_OPTIONS
from misspec.intake.request import Request
from misspec.keywords import callers_names, refuse_unknown_keywords, with_keywords
from misspec.methods.table import DEFAULT_METHOD
from misspec.numerics.memory import within_memory
from misspec.numerics.randomness import as_seed
from misspec.numerics.threads import own_threads
from misspec.repairs.prediction import Predictor
from misspec.repairs.procedure import SEARCHED, Repair
from misspec.reports.progress import slow_progress
from misspec.result import RepairResult
from misspec.settings import Focus, Settings, picked
from misspec.tables.options import ReadOptions


@with_keywords(Focus.model_fields | MODEL_OPTIONS | {"n_boot": Settings.model_fields["n_boot"]})
def repair(
    formula: Any, data: Any = None, *, rng: int | np.random.Generator | None = None, **options: Any
) -> RepairResult:
    """Mend a rejected model or its predictions in at most six simple ways, and say what moves.

    Parameters
    ----------
    formula : str or fitted model
        A formula, or a statsmodels, pyfixest, linearmodels or lifelines fit that has one.
    data : DataFrame or path, optional
        The formula's table, or a file or a folder of Parquet files that holds it.
    rng : int or numpy.random.Generator, optional
        Without one, seed 0 is used and recorded.
    {options}

    Returns
    -------
    RepairResult
        The repaired `formula` and `family`, its `steps`, its `test` and the `effects`.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the input, or what is not covered, such as a
        penalty.

    Notes
    -----
    A model that the adaptive test does not reject at the 5% level comes back unchanged. Otherwise
    each step must lower the cross-validated error on the outcome's own scale. It may add `extra`
    variables, or take the outcome's logarithm, which it judges partly by Box and Cox's
    likelihood.

    References
    ----------
    - Box and Cox (1964), "An Analysis of Transformations", Journal of the Royal Statistical
      Society B.

    Examples
    --------
    >>> from statsmodels.datasets import engel
    >>> repair("foodexp ~ income", engel.load_pandas().data).formula
    'np.log(foodexp) ~ np.log(income)'
    """
    refuse_unknown_keywords(repair, options)
    request = Request.of(formula, data, **options, context=callers_names())
    settings = picked(Settings, {**options, "seed": as_seed(rng)})
    with slow_progress() as progress:
        request, notes = loaded(request, "repair", ReadOptions(), progress)
        result = repair_model(request, settings, progress, picked(Focus, options).effects, notes)
    for caution in result.account.warnings:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


@within_memory()
@own_threads()
def repair_model(
    request: Request,
    settings: Settings,
    progress: Callable[[str], object],
    focus: list[str] | None = None,
    reading_notes: Sequence[str] = (),
) -> RepairResult:
    """`repair` with its arguments grouped."""
    work = Repair(request, settings, focus)
    test = before = check_model(
        work.specification, DEFAULT_METHOD, None, settings, progress=progress
    )
    repaired = work.run(before, progress)
    if len(work.stages) > 1:
        test = check_model(repaired, DEFAULT_METHOD, None, settings, progress=progress)
    progress("Averaging the effects")
    account = work.account(test, test.checks)
    if account.steps:
        test = replace(test, warnings=[*test.warnings, SEARCHED])
    test = replace(test, notes=[*reading_notes, *test.notes, *repaired.request.notes])
    return RepairResult(account, before, test, Predictor(work.final))
