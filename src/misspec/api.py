"""`spec_test`: any model, any test, in one call."""

import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

from misspec.directions.learned import check_learner
from misspec.errors import InputError, MisspecWarning, suggestion
from misspec.inference.cautions import cautions_for
from misspec.inference.procedure import choose_inference, run_test
from misspec.inference.quadratic import refuse_too_many_rows
from misspec.models.build import build_model
from misspec.models.fitting import fit_model
from misspec.models.rows import Roles
from misspec.randomness import as_seed
from misspec.result import SpecTestResult
from misspec.settings import METHODS, QUADRATIC_METHODS, ModelOptions, Settings, validated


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
        A formula; a fitted statsmodels result; a fitted scikit-learn estimator; a
        `NonlinearModel`; or a `MomentModel`. A formula is code: do not take one from a stranger.
    data, y
        The DataFrame for a formula or a function; X and y for a scikit-learn estimator.
    method
        "adaptive", or one of the paper's: "nusvm", "ocsvm", "gp", "kcm", "icm".
    family
        For a formula: "gaussian", "logit", "probit", "cloglog", "binomial", "poisson", "negbin",
        "gamma" or "quantile". Write instrumental variables as "y ~ regressors | instruments".
    weights, cluster, offset, exposure
        A column's name, or one value per row. Weights are sampling or precision weights.
    extra
        Further variables to condition on, by name or as a DataFrame, to find omitted ones.
    quantile
        For family "quantile"; 0.5 by default.
    estimator, penalty
        "ols" or "lasso", and the LASSO's penalty on standardised columns.
    inference
        "analytic" (the SVM tests' default) or "bootstrap" (all tests).
    variance
        For an analytic p-value: "projected", or the "paper"'s, which is too large.
    n_boot, multiplier
        The number of draws; for the paper's tests, "rademacher", "mammen" or "normal".
    kernel, bandwidth, nu
        "gaussian" or "laplacian"; σ, by default the median distance; the SVMs' ν.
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
        "train_share": train_share,
        "standardize": standardize,
        "theta_from": theta_from,
        "variance": variance,
        "multiplier": multiplier,
        "n_boot": n_boot,
        "seed": as_seed(rng),
    }
    caller = sys._getframe(1)
    result = check_model(
        (model, data, y),
        validated(ModelOptions, options),
        Roles(weights, cluster, offset, exposure, extra),
        method,
        inference,
        validated(Settings, settings),
        learner=learner,
        context=ChainMap(dict(caller.f_locals), caller.f_globals),
    )
    for caution in result.warnings:
        warnings.warn(caution, MisspecWarning, stacklevel=2)
    return result


def check_model(
    given: tuple[Any, Any, Any],
    options: ModelOptions,
    roles: Roles,
    method: str,
    inference: str | None,
    settings: Settings,
    *,
    learner: Any = None,
    context: Mapping[str, Any] | None = None,
    progress: Callable[[str], object] = lambda step: None,
) -> SpecTestResult:
    """`spec_test` with its arguments grouped; the shell enters here to show progress."""
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. {suggestion(method, METHODS)}")
    inference = choose_inference(method, inference)
    if learner is not None:
        if method != "adaptive":
            raise InputError("`learner` goes only with method 'adaptive'.")
        check_learner(learner)
    if method == "adaptive" and settings.multiplier not in (None, "rademacher"):
        raise InputError("The adaptive test has its own bootstrap; leave `multiplier` unset.")
    progress("Fitting the model")
    model = build_model(*given, options, roles, context)
    if method in QUADRATIC_METHODS:
        refuse_too_many_rows(method, len(model.sample))
    fit = fit_model(model)
    progress(f"Testing {len(fit.sample):,} rows")
    verdict = run_test(model, fit, method, inference, settings, learner)
    return SpecTestResult(
        method=method,
        inference=inference,
        statistic=verdict.statistic,
        pvalue=verdict.pvalue,
        nobs=len(fit.sample),
        n_dropped=fit.sample.n_dropped,
        n_clusters=fit.sample.n_clusters,
        model=fit.about.description,
        null=fit.about.null,
        covariates=[variable.name for variable in fit.sample.covariates.variables],
        theta=fit.theta,
        seed=settings.seed,
        settings=settings.model_dump(),
        findings=verdict.findings,
        misfit=verdict.misfit,
        notes=list(fit.about.notes),
        warnings=[*fit.about.cautions, *cautions_for(fit, method, inference, settings)],
        null_draws=verdict.draws,
    )
