"""A fitted glum regressor, with its X and y or, if it has a formula, its table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from misspec.errors import InputError
from misspec.intake.features import OUTCOME, complete_rows, feature_table, with_intercept
from misspec.intake.formula.terms import categorical_in, names_in
from misspec.intake.record import Estimate, Record
from misspec.intake.request import Request
from misspec.intake.rows import as_frame
from misspec.models.glm import link_like, with_distribution

BY_POWER: dict[float, Any] = {0: families.Gaussian, 1: families.Poisson, 2: families.Gamma}
CONSTRAINTS = ("lower_bounds", "upper_bounds", "A_ineq", "monotonic_constraints")


def read(request: Request) -> Record:
    fit = request.model
    if not hasattr(fit, "coef_"):
        raise InputError(f"The {type(fit).__name__} is not fitted yet.")
    if any(getattr(fit, name, None) is not None for name in CONSTRAINTS):
        raise InputError("A glum fit with bounds or constraints is not supported.")
    terms, left = getattr(fit, "X_model_spec_", None), getattr(fit, "y_model_spec_", None)
    if terms is None:
        known = list(dict.fromkeys(fit.term_names_)) if hasattr(request.data, "columns") else []
        table, names = feature_table(request, fit.n_features_in_, known)
    else:
        table = as_frame(request.data)
        names = [name for name in names_in(terms.formula) if name in table]
        table = table if left else feature_table(request, table.shape[1], [])[0]
    outcome = names_in(left.formula) if left else [OUTCOME]
    # Under its other methods, glum keeps the rows that lack a factor's level.
    keeps_gaps = fit.cat_missing_method not in ("fail", "drop")
    needed = [n for n in names if not (keeps_gaps and table[n].dtype.kind not in "fiub")]
    rows, frame, notes = complete_rows(
        request, table, [*needed, *filter(table.__contains__, outcome)]
    )
    inputs = table[names].iloc[rows.positions].reset_index(drop=True)
    matrix = fit._convert_from_df(inputs, context=request.context).toarray()
    design, theta = with_intercept(fit, matrix, fit.feature_names_)
    if left:
        values = left.get_model_matrix(frame, context=request.context).toarray()
        frame = frame.assign(**{OUTCOME: values[:, -1]})
    factors = categorical_in(terms.formula) if terms else ()
    is_penalised = hasattr(fit, "alpha_") or fit.alpha_search or np.any(fit.alpha)
    formula = str(fit.formula) if left else ""
    return Record(
        f"{formula or f'{len(names)} features'}  (glum {type(fit).__name__})",
        rows,
        frame[[OUTCOME]],
        design,
        Estimate(
            theta,
            fit.predict(inputs, context=request.context),
            None,
            bool(is_penalised),
            rows=fit._num_obs,
        ),
        table=table,
        keeps_data=False,
        formula=f"{formula} - 1" if formula and not fit.fit_intercept else formula,
        covariates=pd.DataFrame(inputs).astype(dict.fromkeys(factors, "category")),
        build=partial(with_distribution, _distribution(fit)),
        replaceable=("offset", "exposure"),
        term_place="" if terms else "as a feature",
        notes=notes,
    )


def _distribution(fit: Any) -> Any:
    family, link = fit.family_instance, link_like(fit.link_instance)
    kind = type(family).__name__
    if link and kind == "BinomialDistribution":
        return families.Binomial(link())
    if link and kind == "NegativeBinomialDistribution":
        return families.NegativeBinomial(link(), alpha=family.theta)
    if not link or not hasattr(family, "to_tweedie"):
        raise InputError(f"glum's {kind} with {type(fit.link_instance).__name__} is not supported.")
    power = float(family.to_tweedie().power)
    return BY_POWER.get(power, partial(families.Tweedie, var_power=power))(link())
