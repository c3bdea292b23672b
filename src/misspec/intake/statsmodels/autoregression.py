"""A fitted `AutoReg`: a regression on the series' own lags, in time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from misspec.formula_code import Code, filled, joined, quoted
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.record import Estimate, Record
from misspec.intake.statsmodels.options import own_dependence


def read(result: Any) -> Record:
    model = result.model
    labels, first, total = model.data.row_labels, model.hold_back, len(model.endog)
    design = pd.DataFrame(model._x, columns=model.exog_names)
    return Record(
        f"{model.endog_names} on its lags  (statsmodels AutoReg)",
        FittedRows(np.arange(first, total), total, None if labels is None else labels[first:]),
        pd.DataFrame({model.endog_names: np.ravel(model._y)}),
        design,
        Estimate(fitted=np.asarray(result.fittedvalues)),
        # Time stands for the trend.
        covariates=design.drop(columns=["const", "trend", "trend_squared"], errors="ignore"),
        roles=own_dependence(result, len(design)),
        term_place="as a column of `exog`",
        restated=partial(_as_formula, model),
    )


def _as_formula(model: Any) -> tuple[str, pd.DataFrame]:
    """The trend, the seasons and `exog` become columns. They are missing in the first rows, which
    only supply lags."""
    outcome, lags = model.endog_names, model.ar_lags or []
    names = [n for n in model.exog_names if n not in ("const", *(f"{outcome}.L{k}" for k in lags))]
    rows = pd.RangeIndex(len(model.endog))
    table = pd.DataFrame(model._x, rows[model.hold_back :], model.exog_names)[names].reindex(rows)
    code = quoted(outcome)
    terms = [filled("lag({})", code) if k == 1 else filled("lag({}, {})", code, k) for k in lags]
    terms = [*(() if "const" in model.exog_names else (Code("0"),)), *terms, *map(quoted, names)]
    table[outcome] = np.ravel(model.endog)
    return filled("{} ~ {}", code, joined(" + ", terms) or 1), table
