"""The residuals by place, for a report to draw."""

import numpy as np
import pandas as pd

from misspec.diagnosis.findings import ResidualMap
from misspec.models.fit import Fit

# Rows are averaged in the cells of a grid with this many along each side.
CELLS = 50


def residual_map(fit: Fit) -> ResidualMap:
    places, moments = (
        fit.sample.places,
        fit.moments if fit.moments.is_partial else fit.pearson.moments,
    )
    assert places is not None
    table = pd.DataFrame(places.values).assign(residual=moments.residual / moments.residual.std())
    table = table[np.isfinite(places.values).all(axis=1)]
    if places.in_degrees and np.ptp(table[0] % 360) < np.ptp(table[0]) - 1:
        # A map that crosses the date line stays in one piece.
        table[0] %= 360
    cells = [(table[j] - table[j].min()) // (np.ptp(table[j]) / CELLS or 1) for j in (0, 1)]
    east, north, means = table.groupby(cells).mean().to_numpy().T
    values = east.tolist(), north.tolist(), means.round(3).tolist()
    return ResidualMap(list(places.names), places.in_degrees, *values)
