"""A fitted `AutoReg`: a regression on the series' own lags, in time."""

from typing import Any

import numpy as np
import pandas as pd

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
    )
