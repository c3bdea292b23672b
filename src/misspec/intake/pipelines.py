"""A scikit-learn pipeline's transformers: its design, and the inputs that it reads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.intake.columns import is_numeric
from misspec.intake.features import dense
from misspec.numerics.arrays import Floats

PROBED_ROWS, MOST_PROBED_COLUMNS = 300, 100
SUPERVISED = (
    "TargetEncoder",
    "PLSRegression",
    "LinearDiscriminantAnalysis",
    "NeighborhoodComponentsAnalysis",
)


def transformed(steps: Any, inputs: pd.DataFrame) -> Floats:
    try:
        given = inputs if hasattr(steps, "feature_names_in_") else inputs.to_numpy()
        return dense(steps.transform(given)).astype(float)
    except InputError:
        raise
    except Exception as error:  # A transformer can be the user's code.
        raise InputError(f"The pipeline cannot transform X: {error}") from error


def design_names(steps: Any, width: int) -> list[str]:
    try:
        return [str(name) for name in steps.get_feature_names_out()]
    except (AttributeError, ValueError):
        return [f"feature{j + 1}" for j in range(width)]


def inputs_in_use(steps: Any, inputs: pd.DataFrame) -> dict[str, Any]:
    """A column that the pipeline drops is no part of the model. A gap that it fills is."""
    some = inputs.iloc[np.linspace(0, len(inputs) - 1, min(PROBED_ROWS, len(inputs))).astype(int)]
    plain, found = transformed(steps, some), {}
    for name, values in inputs.items():
        if inputs.shape[1] <= MOST_PROBED_COLUMNS and some[name].nunique(dropna=False) > 1:
            moved = some.assign(
                **{str(name): some[name].iloc[np.roll(np.arange(len(some)), 1)].array}
            )
            if np.array_equal(transformed(steps, moved), plain, equal_nan=True):
                continue
        if not is_numeric(values):
            found[str(name)] = values.astype(object).fillna("(missing)")
            continue
        found[str(name)] = values.astype(float).fillna(values.astype(float).median())
        if values.isna().any():
            found[f"{name} is missing"] = values.isna()
    return found


def pipeline_cautions(steps: Any) -> Iterator[str]:
    for kind in {type(part).__name__ for part in steps.get_params().values()} & set(SUPERVISED):
        yield f"The pipeline's {kind} has seen the outcome, so the test can reject too often."
