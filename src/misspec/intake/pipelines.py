"""A scikit-learn pipeline's transformers: its design, and the inputs that it reads."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from misspec.doubts import Doubt
from misspec.errors import InputError
from misspec.intake.columns import with_columns
from misspec.intake.features import dense
from misspec.numerics.arrays import Floats

PROBED_ROWS, MOST_PROBES = 300, 400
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


def inputs_in_use(steps: Any, inputs: pd.DataFrame) -> tuple[list[str], list[Doubt]]:
    """A column that the pipeline drops is no part of the model: moving its values changes
    nothing. Columns are moved in halves, so that many can go at once. Doubts come second."""
    some = inputs.iloc[np.linspace(0, len(inputs) - 1, min(PROBED_ROWS, len(inputs))).astype(int)]
    plain = transformed(steps, some)
    made = {name.rpartition("__")[2] for name in design_names(steps, 0)}
    doubted = [n for n in inputs if n not in made and some[n].nunique(dropna=False) > 1]
    groups, dropped = [doubted], set()
    for _ in range(MOST_PROBES):
        if not groups:
            break
        group = groups.pop()
        moved = with_columns(some, {n: some[n].array.take(np.arange(len(some)) - 1) for n in group})
        if np.array_equal(transformed(steps, moved), plain, equal_nan=True):
            dropped |= set(group)
        elif len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
    unsure = sum(map(len, groups))
    cause = f"{unsure} columns of X are taken as covariates, though the pipeline may drop some."
    caution = Doubt(cause, "Pass only the columns that it uses.", "rejection")
    return [name for name in inputs if name not in dropped], [caution] if unsure else []


def pipeline_cautions(steps: Any) -> Iterator[Doubt]:
    for kind in {type(part).__name__ for part in steps.get_params().values()} & set(SUPERVISED):
        yield Doubt(
            f"The pipeline's {kind} has seen the outcome, so the test can reject too often.",
            "Test the pipeline's `predictions` on new rows.",
            "rejection",
        )
