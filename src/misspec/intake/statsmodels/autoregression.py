"""A fitted `AutoReg`: a regression on the series' own lags, in time."""

import numpy as np
import pandas as pd

from misspec.intake.request import Request
from misspec.intake.statsmodels.options import own_dependence
from misspec.intake.unformulated import Arrays, from_arrays
from misspec.models.base import Model


def build(request: Request) -> Model:
    result, model = request.model, request.model.model
    labels = model.data.row_labels
    design = pd.DataFrame(model._x, columns=model.exog_names)
    # The constant, the trend and the seasons come first. Time stands for the trend.
    first_lag = (
        design.shape[1]
        - len(model.ar_lags or ())
        - (0 if model.exog is None else model.exog.shape[1])
    )
    seasons = [
        name
        for name in design.columns[:first_lag]
        if name not in ("const", "trend", "trend_squared")
    ]
    arrays = Arrays(
        f"{model.endog_names} on its lags  (statsmodels AutoReg)",
        np.ravel(model._y),
        design,
        own_dependence(result, len(design)),
        np.asarray(result.resid),
        labels=None if labels is None else labels[model.hold_back :],
        positions=np.arange(model.hold_back, len(model.endog)),
        total=len(model.endog),
        covariates=design[[*seasons, *design.columns[first_lag:]]],
        term_place="as a column of `exog`",
    )
    return from_arrays(arrays, request)
