"""The user's predictions as one checked matrix, and the model that holds them."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from misspec.doubts import Doubt
from misspec.errors import InputError, counted, listing
from misspec.formula_code import NO_CODE, filled, quoted
from misspec.intake.classes import named_event
from misspec.intake.remarks import remarked
from misspec.intake.rows import Selection
from misspec.models.base import Model
from misspec.models.covariates import ALONE, Covariates, Variable
from misspec.models.glm import as_proportions
from misspec.models.predicted import build
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.numerics.arrays import Floats, Ints

COUNTS = ("poisson", "negbin", "gamma", "tweedie")
# Rounded probabilities may miss a sum of 1 by this much for each class.
ROUNDING = 0.006
# Another order of the classes must fit better by so many standard errors.
CLEARLY_BETTER = 4.0


def model_of_predictions(
    regression: Regression, options: ModelOptions, chosen: Selection, is_part: bool = False
) -> Model:
    """Part of a table may be sorted by the outcome, so only its values are checked."""
    name, notes = FAMILIES[options.family].predicted, []
    values = np.array(list(chosen.predictions.values())).T
    if name == "multinomial":
        if regression.offset is not None:
            raise InputError("Predicted classes take no offset or exposure.")
        values = _by_class(values, regression, chosen.row)
        if not is_part:
            _check_order(values, regression.outcome.astype(int), regression.categories)
    elif name in (*COUNTS, "gaussian", "quantile"):
        _check_amounts(values, name, chosen.row)
    else:
        if regression.outcomes.shape[1] == 2:
            regression = as_proportions(regression)
        if values.shape[1] == 2 and np.allclose(values.sum(axis=1), 1, atol=2 * ROUNDING):
            values, notes = values[:, 1:], ["Of the two predicted columns, the second was tested."]
        _check_one_column(values, " For several classes, use family 'multinomial'.")
        _check_probabilities(values, chosen.row)
        if not is_part and np.isin(regression.outcome, (0, 1)).all():
            both = np.column_stack([1 - values, values])
            _check_event(both, regression, list(chosen.predictions))
    has_none = not any(np.ptp(v.values) for v in regression.sample.covariates.variables)
    if has_none and np.ptp(values[:, 0]):
        alone = Covariates((Variable(ALONE, values[:, 0].copy(), code=NO_CODE),))
        regression = replace(regression, sample=replace(regression.sample, covariates=alone))
    cautions = []
    if name in COUNTS and regression.offset is not None:
        notes = ["The predictions are taken as rates, and multiplied by the exposure."]
        cautions = _exposure_cautions(regression.outcome, values[:, 0], regression.offset)
    return remarked(build(regression, options, values), notes, cautions)


def _check_one_column(values: Floats, advice: str = "") -> None:
    if values.shape[1] > 1:
        raise InputError(f"`predictions` has {values.shape[1]} columns; it needs one.{advice}")


def _first(values: Floats, is_bad: Floats, rows: Ints) -> str:
    row, column = np.argwhere(is_bad)[0]
    return f"{values[row, column]:g} in data row {rows[row] + 1}"


def _check_amounts(values: Floats, name: str, rows: Ints) -> None:
    _check_one_column(values, " Test each quantile by itself." * (name == "quantile"))
    if name in COUNTS and ((values < 0).any() or not values.any()):
        raise InputError(
            f"Predicted means must be positive, but one is {_first(values, values <= 0, rows)}. "
            "If they are logarithms, pass their exponential; otherwise use family 'gaussian'."
        )


def _check_probabilities(values: Floats, rows: Ints) -> None:
    is_outside = (values < 0) | (values > 1)
    if is_outside.any():
        advice = "If they come from a linear model, use family 'gaussian'."
        if values.min() >= 0 and 1.5 < values.max() <= 100:
            advice = "They look like percentages: divide them by 100."
        elif values.min() < -0.5:
            advice = "They look like logits or margins: pass probabilities, as from predict_proba."
        raise InputError(
            f"Probabilities must lie between 0 and 1, but one is "
            f"{_first(values, is_outside, rows)}. {advice}"
        )
    if np.isin(values, (0, 1)).all():
        raise InputError(
            "The predictions are all 0 or 1, so they are hard labels. Pass probabilities, as from "
            "predict_proba."
        )


def _by_class(values: Floats, regression: Regression, rows: Ints) -> Floats:
    classes = regression.categories
    if values.shape[1] != len(classes):
        labels = " If those are hard labels, pass probabilities." * (values.shape[1] == 1)
        raise InputError(
            f"`predictions` has {counted(values.shape[1], 'column')}, but the outcome has "
            f"{len(classes)} classes: {listing(classes)}. Pass one column for each.{labels}"
        )
    _check_probabilities(values, rows)
    totals = values.sum(axis=1, keepdims=True)
    if (is_off := np.abs(totals - 1) > ROUNDING * len(classes)).any():
        raise InputError(
            f"A row's probabilities must sum to 1, not {_first(totals, is_off, rows)}."
        )
    return values / totals


def _better_order(values: Floats, codes: Ints) -> Ints | None:
    """Each column should be highest in the rows of its own class."""
    centred = values - values.mean(axis=0)
    sums = np.array([centred[codes == code].sum(axis=0) for code in range(values.shape[1])])
    order = linear_sum_assignment(sums, maximize=True)[1]
    gains = np.take_along_axis(centred, np.column_stack([order[codes], codes]), axis=1) @ [1, -1]
    return order if gains.sum() > CLEARLY_BETTER * np.linalg.norm(gains) else None


def _check_event(both: Floats, regression: Regression, columns: list[str]) -> None:
    """Which of two labels is 1 is only our guess, unless the predictions are named for it. So
    their level counts there too: 12% is not meant for a label that 88% have."""
    codes, labels = regression.outcome.astype(int), regression.labels
    errors = np.diff((both - codes[:, None]) ** 2, axis=1)
    is_guessed = bool(labels) and named_event(labels, columns) is None
    is_mirrored = is_guessed and errors.sum() > CLEARLY_BETTER * np.linalg.norm(errors)
    if _better_order(both, codes) is None and not is_mirrored:
        return
    if not labels:
        raise InputError(
            "The predictions fall as the outcome rises, so they look like those of the other "
            "class. Pass the probability that the outcome is 1."
        )
    other = filled("I({} == {})", quoted(regression.label), labels[0])
    raise InputError(
        f"The predictions were taken as the probability of {labels[1]!r}, but look like that of "
        f"{labels[0]!r}. If they are, write the outcome as {other}."
    )


def _check_order(values: Floats, codes: Ints, classes: tuple[str, ...]) -> None:
    if (order := _better_order(values, codes)) is None:
        return
    theirs = listing(np.take(classes, order.argsort()))
    raise InputError(
        f"The predictions' classes look to be in the order {theirs}, but the outcome's are "
        f"{listing(classes)}. Reorder the columns, or name each for its class."
    )


def _exposure_cautions(outcome: Floats, values: Floats, offset: Floats) -> list[Doubt]:
    def log_likelihood(mean: Floats) -> float:
        return float(outcome @ np.log(mean + 1e-12) - mean.sum())

    # Each reading gets its best level, so that only the exposure's pattern decides.
    readings = (values, values * np.exp(offset))
    plain, scaled = (log_likelihood(m * outcome.sum() / m.sum()) for m in readings)
    if plain - scaled < CLEARLY_BETTER**2:
        return []
    return [
        Doubt(
            "The predictions seem to include the exposure already.",
            "Pass expected counts, with the exposure in them, and leave `exposure` out.",
            "either",
        )
    ]
