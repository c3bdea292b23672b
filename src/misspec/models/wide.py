"""Penalised models with too many columns to project on them all.

A LASSO selects columns, and the test runs on the model refitted to them. The projection also takes
the columns that predict a direction, since their effects may hide in the residuals (Janková, Shah,
Bühlmann and Samworth's idea).
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import expit

from misspec.doubts import Caution, Doubt
from misspec.formula_code import NO_CODE, Code
from misspec.lookup import load
from misspec.models.base import Model
from misspec.models.covariates import Covariates, Variable
from misspec.models.design import Design
from misspec.models.fit import Moments
from misspec.models.regression import Regression
from misspec.models.table import FAMILIES, ModelOptions
from misspec.models.wrapping import WrappingModel
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.projection import orthonormalize

# From this many columns for each row, projecting on them all would leave the size in doubt.
COLUMNS_PER_ROW = 1 / 3
# The usual σ √(2 log p / n) is lowered, since a missed effect does more harm than a spare column.
PENALTY_SHARE = 0.8
UPDATES = 4
FEWEST_SELECTED, EVENTS_PER_SELECTED = 3, 8
# The leading selected columns get every direction; the others, their square.
MOST_SEARCHED, MOST_OUTER = 20, 5000
# A linear signal that the selection left in the residuals counts from this many standard errors.
DENSE_SIGNAL = 4.0
DENSE = Doubt(
    "Many small effects remain beside the selected columns, and the test assumes few.",
    "Test the model's predictions on new rows.",
)


def is_wide(regression: Regression) -> bool:
    return len(regression.design.names) > COLUMNS_PER_ROW * len(regression.sample)


def build(regression: Regression, options: ModelOptions) -> Model:
    matrix, names = regression.design.without_constant()
    z = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
    is_binary = options.family != "gaussian"
    outcome, offset = regression.outcome, regression.offset
    outcome = outcome if is_binary or offset is None else outcome - offset
    selected = _select(z, outcome, is_binary, regression.sample.weights)
    searched = selected[:MOST_SEARCHED]
    used = np.concatenate([selected, _predictors_of_directions(z, selected, searched)])
    others = np.setdiff1d(np.arange(len(names)), used)

    own = {v.name for v in regression.sample.covariates.variables if v.code is None}

    def variable(j: int, values: Floats) -> Variable:
        name = names[j]
        is_own = name in own or not ("(" in name or "[" in name)
        code = NO_CODE if name.endswith("]") or ":" in name else Code.read(name)
        return Variable(name, np.ascontiguousarray(values), code=None if is_own else code)

    sample = regression.sample
    # Time, an offset and any `extra` variables are no columns of the design, and stay.
    beside = [
        v
        for v in sample.covariates.variables
        if v.name not in names and not any(v.name in n for n in names if not n.isidentifier())
    ]
    outer = np.setdiff1d(np.arange(len(names)), searched)[:MOST_OUTER]
    squares = _pure_squares(z, outer)
    inner = (variable(j, matrix[:, j]) for j in np.sort(searched))
    bends = (variable(j, v) for j, v in zip(outer, squares.T, strict=True) if v.std() > 1e-3)
    sample = replace(sample, covariates=Covariates((*inner, *beside)), outer=(*bends,))
    design = Design(
        np.column_stack([np.ones(len(z)), matrix[:, used]]),
        ["Intercept", *(names[j] for j in used)],
    )
    narrow = replace(regression, sample=sample, design=design)
    refit = load(FAMILIES[options.family].place)(narrow, ModelOptions(family=options.family))
    note = (
        f"With {len(names):,} columns for {len(z):,} rows, a LASSO selected {len(selected)}, and θ "
        "was estimated again on those. The others were searched for a square only."
    )
    about = replace(regression.about(f"{options.family}, {options.estimator}"), notes=(note,))
    return WideModel(refit.sample, about, refit, z[:, others], regression, options)


@dataclass(frozen=True)
class WideModel(WrappingModel):
    """`mean` is the model on the selected columns. Another outcome or design selects again."""

    unselected: Floats
    regression: Regression
    options: ModelOptions

    null = "a sparse linear index in the columns gives the right conditional mean"

    def with_outcome(self, outcome: Floats) -> Any:
        return build(replace(self.regression, outcomes=outcome[:, None]), self.options)

    def with_design(self, design: Design) -> Any:
        return build(replace(self.regression, design=design), self.options)

    def check(self, moments: Moments) -> Sequence[Caution]:
        basis = orthonormalize(moments.gradient)[0]
        left = self.unselected - basis @ (basis.T @ self.unselected)
        residual = moments.residual - basis @ (basis.T @ moments.residual)
        # A dense signal makes Σ eᵢ eⱼ xᵢᵀxⱼ over distinct rows positive.
        gram = (left @ left.T) if len(left) <= left.shape[1] * 2 else None
        cautions = [*self.mean.check(moments)]
        if gram is not None:
            np.fill_diagonal(gram, 0)
            terms = gram * np.outer(residual, residual)
            if terms.sum() > DENSE_SIGNAL * np.sqrt(2 * np.sum(terms**2)):
                cautions.append(DENSE)
        return cautions


def _select(z: Floats, outcome: Floats, is_binary: bool, weights: Floats | None) -> Ints:
    """The columns that a LASSO keeps, the largest slope first."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import Lasso

    rows, columns = z.shape
    given = np.ones(rows) if weights is None else weights / weights.mean()
    rate = PENALTY_SHARE * np.sqrt(2 * np.log(max(columns, 2)) / rows)
    lasso, z = Lasso(warm_start=True, tol=1e-6, max_iter=2000), np.asfortranarray(z)
    mean = np.full(rows, np.average(outcome, weights=given))
    index = np.log(mean.clip(1e-9) / (1 - mean).clip(1e-9)) if is_binary else mean
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for _ in range(UPDATES):
            mass = (mean * (1 - mean)).clip(min=1e-3) if is_binary else np.ones(rows)
            lasso.alpha = rate * (np.std(given * (outcome - mean)) or 1.0) / np.mean(given * mass)
            lasso.fit(z, index + (outcome - mean) / mass, sample_weight=given * mass)
            index = z @ lasso.coef_ + lasso.intercept_
            mean = expit(index) if is_binary else index
    events = min(outcome.sum(), rows - outcome.sum()) if is_binary else rows
    count = min(np.count_nonzero(lasso.coef_), int(events // EVENTS_PER_SELECTED))
    order = np.lexsort((-np.abs((given * (outcome - mean)) @ z), -np.abs(lasso.coef_)))
    return order[: max(count, FEWEST_SELECTED)]


def _probes(z: Floats) -> Iterator[Floats]:
    """Shapes that stand for the search's directions in these columns."""
    for x in z.T:
        yield from (x**2, x**3, np.abs(x), np.tanh(2 * x), np.log(x - x.min() + 0.1))
    yield from (one * other for one, other in combinations(z.T, 2))


def _predictors_of_directions(z: Floats, selected: Ints, searched: Ints) -> Ints:
    probes = np.column_stack(list(_probes(z[:, searched])))
    found: list[int] = []
    threshold = np.sqrt(2 * np.log(probes.shape[1] * z.shape[1]) / len(z)) * 1.1
    while len(found) < len(z) // 20:
        basis = orthonormalize(
            np.column_stack([np.ones(len(z)), z[:, np.array([*selected, *found])]])
        )[0]
        likeness = np.abs(_unit(z, basis).T @ _unit(probes, basis)).max(axis=1)
        if likeness.max() < threshold:
            break
        found.append(int(likeness.argmax()))
    return np.array(found, dtype=int)


def _unit(values: Floats, basis: Floats) -> Floats:
    left = values - basis @ (basis.T @ values)
    norms = np.linalg.norm(left, axis=0)
    return left / np.where(norms > 1e-6 * np.linalg.norm(values, axis=0), norms, np.inf)


def _pure_squares(z: Floats, columns: Ints) -> Floats:
    """Each square, less its fit on its own line and on the column that predicts it best."""
    lines = z[:, columns]
    squares = lines**2 - 1
    squares -= lines * np.mean(squares * lines, axis=0)
    best = np.abs(z.T @ squares).argmax(axis=0)
    other = z[:, best] - lines * np.mean(z[:, best] * lines, axis=0)
    return squares - other * np.sum(squares * other, axis=0) / (np.sum(other**2, axis=0) + 1e-9)
