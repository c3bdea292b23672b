"""`repair`: from a rejected model to one that could be published."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from misspec.api import check_model
from misspec.diagnosis.repair.prediction import Predictor
from misspec.diagnosis.repair.procedure import SEARCHED, Repair
from misspec.errors import MisspecWarning
from misspec.intake.reformulated import reformulated
from misspec.intake.request import Request
from misspec.intake.rows import Roles, as_frame, extra_columns
from misspec.methods.table import DEFAULT_METHOD
from misspec.models.table import ModelOptions
from misspec.numerics.randomness import as_seed
from misspec.numerics.threads import own_threads
from misspec.reports.progress import slow_progress
from misspec.result import RepairResult
from misspec.settings import Settings, validated


def repair(
    formula: Any,
    data: Any = None,
    *,
    family: str = "gaussian",
    weights: Any = None,
    cluster: Any = None,
    extra: Any = None,
    offset: Any = None,
    exposure: Any = None,
    absorb: Any = None,
    time: Any = None,
    quantile: float | None = None,
    estimator: str = "ols",
    penalty: float | None = None,
    n_boot: int = 999,
    rng: Any = None,
) -> RepairResult:
    """Change a rejected linear model or GLM in at most six simple ways, and say what moves.

    Parameters
    ----------
    formula
        A formula, or a statsmodels, pyfixest or linearmodels fit that has one.
    data, family, weights, cluster, offset, exposure, absorb, n_boot, rng
        As in `spec_test`.
    extra
        Further variables that the repair may add.
    time, quantile, estimator, penalty
        As in `spec_test`. Such models are refused.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the input, or what is not covered.

    Notes
    -----
    A model that the adaptive test does not reject at the 5% level comes back unchanged. Otherwise
    each step must lower the cross-validated error on the outcome's own scale.

    Examples
    --------
    >>> from statsmodels.datasets import engel
    >>> repair("foodexp ~ income", engel.load_pandas().data).formula
    'np.log(foodexp) ~ np.log(income)'
    """
    options = {"family": family, "estimator": estimator, "penalty": penalty, "quantile": quantile}
    caller = sys._getframe(1)
    request = Request(
        formula,
        data,
        None,
        validated(ModelOptions, options),
        Roles(weights, cluster, offset, exposure, extra, absorb, time),
        context=ChainMap(dict(caller.f_locals), caller.f_globals),
    )
    settings = validated(Settings, {"n_boot": n_boot, "seed": as_seed(rng)})
    with slow_progress() as progress:
        result = repair_model(request, settings, progress)
    for caution in result.account.warnings:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


@own_threads()
def repair_model(
    request: Request, settings: Settings, progress: Callable[[str], object]
) -> RepairResult:
    """`repair` with its arguments grouped."""
    request = (
        _with_named_extras(request) if isinstance(request.model, str) else reformulated(request)
    )
    work = Repair(request, settings.seed)
    test = before = check_model(request, DEFAULT_METHOD, None, settings, progress=progress)
    repaired = work.run(before.pvalue, before.findings, progress)
    if len(work.stages) > 1:
        test = check_model(repaired, DEFAULT_METHOD, None, settings, progress=progress)
    progress("Averaging the effects")
    account = work.account(test.pvalue, test.warnings)
    if account.steps:
        test = replace(test, warnings=[*test.warnings, SEARCHED])
    return RepairResult(account, before, test, Predictor(work.final))


def _with_named_extras(request: Request) -> Request:
    """A formula can name only the table's columns."""
    roles = request.roles
    if roles.extra is None or roles.named_extras():
        return request
    data, roles = as_frame(request.data), roles.for_data(request.data)
    extra: dict[str, pd.Series] = extra_columns(data, roles.extra)
    data = data.assign(**{name: values.array for name, values in extra.items()})
    return replace(request, data=data, roles=replace(roles, extra=list(extra)))
