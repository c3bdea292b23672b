"""`spec_test`: any model, any test, in one call."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from misspec.diagnosis.checks.table import run_checks
from misspec.diagnosis.explain import explain
from misspec.errors import InputError, MisspecWarning
from misspec.intake.request import Request
from misspec.intake.rows import Roles
from misspec.intake.table import build_model
from misspec.methods.adaptive.learned import check_learner
from misspec.methods.procedure import method_of, run_test
from misspec.methods.table import METHODS, choose_inference
from misspec.models.fitting import fit_model
from misspec.models.table import ModelOptions
from misspec.numerics.randomness import as_seed
from misspec.numerics.threads import own_threads
from misspec.reports.progress import slow_progress
from misspec.result import SpecTestResult
from misspec.settings import Settings, validated


def spec_test(
    model: Any,
    data: Any = None,
    y: Any = None,
    *,
    method: str = "adaptive",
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
    inference: str | None = None,
    variance: str = "projected",
    n_boot: int = 999,
    multiplier: str | None = None,
    kernel: str = "gaussian",
    bandwidth: float | None = None,
    nu: float = 0.5,
    ridge: float = 0.1,
    train_share: float | None = None,
    standardize: bool = True,
    theta_from: str = "all",
    learner: Any = None,
    rng: Any = None,
) -> SpecTestResult:
    """Test whether a regression model is correctly specified.

    Parameters
    ----------
    model
        A formula; a fitted statsmodels, pyfixest, linearmodels, lifelines, pyGAM or scikit-learn
        model; a `NonlinearModel`; or a `MomentModel`.
        A formula is code: do not take one from a stranger.
    data, y
        The DataFrame for a formula, a function or lifelines; X and y for scikit-learn or pyGAM.
    method
        "adaptive", or one of the paper's: "nusvm", "ocsvm", "gp", "kcm", "icm".
    family
        For a formula: "gaussian", "logit", "probit", "cloglog", "binomial", "poisson", "negbin",
        "gamma", "tweedie", "quantile", "ordered_logit", "ordered_probit", "multinomial", "zip",
        "zinb", "hurdle", "beta" or "cox" ("Surv(time, event) ~ x").
        Write instrumental variables as "y ~ regressors | instruments".
    weights, cluster, offset, exposure
        A column's name, or one value per row. Weights are sampling or precision weights.
        `cluster` may be two columns.
    absorb
        The factors whose fixed effects a linear, instrumented or Poisson formula has.
    time
        The column that orders dependent rows. The formula may then use `lag(y)` or `lag(y, 2)`.
    extra
        Further variables to condition on, by name or as a DataFrame, to find omitted ones.
    quantile
        For family "quantile"; 0.5 by default.
    estimator, penalty
        "ols", "lasso", "ridge" or "elasticnet", and the penalty on standardised columns.
    inference
        "analytic" (the SVM tests' default) or "bootstrap" (all tests).
    variance
        For an analytic p-value: "projected", or the "paper"'s, which is too large.
    n_boot, multiplier
        The number of draws; for the paper's tests, "rademacher", "mammen" or "normal".
    kernel, bandwidth, nu
        "gaussian" or "laplacian"; σ, by default the median distance; the SVMs' ν.
    ridge
        Added to the ν-SVM's kernel diagonal, as a share of its mean, so that the optimum is
        unique. With 0, the paper's form, the direction follows rounding error.
    train_share
        The SVM tests' share of training rows; by default a tenth, and 8 to 1,000 rows.
    standardize
        Whether the paper's tests see standardised covariates and residuals.
    theta_from
        Whether the SVM tests estimate θ on "all" rows or, like the paper, on the "train" rows.
    learner
        A scikit-learn regressor for the adaptive test, in place of boosted trees.
    rng
        A seed or a NumPy Generator. Without one, seed 0 is used and recorded.

    Raises
    ------
    InputError
        A `ValueError` that names what is wrong with the input.

    Notes
    -----
    The null hypothesis is E[ε(θ) | X] = 0 for some θ. Each test measures Σ (Πe)ᵢ (Πw)ᵢ, where w
    is a function of the covariates and Π removes the effect of estimating θ.

    Examples
    --------
    >>> from statsmodels.datasets import engel
    >>> result = spec_test("foodexp ~ income", engel.load_pandas().data)
    >>> result.pvalue < 0.05, result.findings[0].variables
    (True, ['income'])
    """
    options = {"family": family, "estimator": estimator, "penalty": penalty, "quantile": quantile}
    settings = {
        "kernel": kernel,
        "bandwidth": bandwidth,
        "nu": nu,
        "ridge": ridge,
        "train_share": train_share,
        "standardize": standardize,
        "theta_from": theta_from,
        "variance": variance,
        "multiplier": multiplier,
        "n_boot": n_boot,
        "seed": as_seed(rng),
    }
    caller = sys._getframe(1)
    request = Request(
        model,
        data,
        y,
        validated(ModelOptions, options),
        Roles(weights, cluster, offset, exposure, extra, absorb, time),
        context=ChainMap(dict(caller.f_locals), caller.f_globals),
    )
    with slow_progress() as progress:
        chosen = validated(Settings, settings)
        result = check_model(request, method, inference, chosen, learner, progress)
    for caution in result.warnings:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


def check_model(
    request: Request,
    method: str,
    inference: str | None,
    settings: Settings,
    learner: Any = None,
    progress: Callable[[str], object] = lambda step: None,
) -> SpecTestResult:
    """`spec_test` with its arguments grouped."""
    inference = choose_inference(method, inference)
    if learner is not None:
        if not METHODS[method].takes_learner:
            raise InputError("`learner` goes only with method 'adaptive'.")
        check_learner(learner)
    if settings.multiplier not in (None, "rademacher") and not METHODS[method].takes_multiplier:
        raise InputError("The adaptive test has its own bootstrap; leave `multiplier` unset.")
    with own_threads() if METHODS[method].has_own_threads else nullcontext():
        return _tested(request, method, inference, settings, learner, progress)


def _tested(
    request: Request,
    method: str,
    inference: str,
    settings: Settings,
    learner: Any,
    progress: Callable[[str], object],
) -> SpecTestResult:
    progress("Fitting the model")
    model = build_model(request)
    method_of(method).refuse(model, settings)
    fit = fit_model(model)
    progress(f"Learning where to look in {len(fit.sample):,} rows")
    test = run_test(method, model, fit, settings, learner)
    progress(f"Testing {len(fit.sample):,} rows")
    if inference == "analytic":
        (statistic, pvalue), draws = test.analytic(settings.variance), None
    else:
        statistic, pvalue, draws = test.statistic, test.pvalue, test.draws
    progress("Describing the result")
    findings, misfit = explain(test)
    fit, checks, quantiles = run_checks(fit)
    return SpecTestResult(
        method=method,
        inference=inference,
        statistic=statistic,
        pvalue=pvalue,
        nobs=len(fit.sample),
        n_dropped=fit.sample.n_dropped,
        n_clusters=fit.sample.dependence.n_clusters,
        model=fit.about.description,
        null=fit.about.null,
        covariates=[v.name for v in (*fit.sample.covariates.variables, *fit.sample.outer)],
        theta=fit.theta,
        seed=settings.seed,
        settings=settings.model_dump(),
        findings=findings,
        misfit=misfit,
        notes=list(fit.about.notes),
        warnings=[*fit.about.cautions, *test.cautions(inference)],
        null_draws=draws,
        revision=test.revision,
        checks=checks,
        quantiles=quantiles,
    )
