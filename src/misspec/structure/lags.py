"""With a lagged outcome among the regressors, the null hypothesis is dynamic completeness."""

from collections.abc import Iterator

import numpy as np

from misspec.formula_code import NO_CODE, Code, filled, quoted
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.models.implied import Implied
from misspec.models.lagged import History, history_of
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import Floats, evenly_spaced

# The next lags have these weights. A season's lag, or one that the model skips, has the last.
NEXT_WEIGHTS, OTHER_WEIGHT = (1.0, 0.3, 0.15), 0.12
SEASONS = (4, 7, 12)
# The first lags of at most so many covariates share this weight.
MOST_COVARIATES, COVARIATES_WEIGHT = 8, 0.5
# With a unit's own effect, every lag is biased by about √(units / periods) standard errors.
PERIODS_PER_UNIT = 4
FITTING_ROWS = 5000


def missing_lags(model: Model, fit: Fit) -> tuple[list[Implied], list[str]]:
    """The conditions, and notes. There are none unless the model has a lag of its outcome."""
    if not (isinstance(model, IndexModel) and model.names):
        return [], []
    sample, effects = fit.sample, fit.moments.effects
    numeric = [v for v in sample.covariates.variables if v.levels is None and v.name != sample.time]
    # A design's column that is named for a covariate is that covariate, centred.
    named, design = {variable.name for variable in numeric}, model.design
    derived = [design.matrix[:, j] for j, name in enumerate(design.names) if name not in named]
    columns = [*(variable.values for variable in numeric), *derived]
    factors = [] if effects is None else list(effects.T)
    history = history_of(sample, model.outcome, columns, factors)
    if history is None or fit.traits.is_instrumented:
        return [], []
    units, shortest = history.series.max() + 1, min(history.lags.values())
    if factors and len(sample) < PERIODS_PER_UNIT * units**2:
        return [], ["Missing lags were not sought: in a short panel, fixed effects bias them all."]
    lags = _Lags(model, fit, history)
    others = [v for j, v in enumerate(numeric) if j not in history.lags and v.code != NO_CODE]
    conditions = list(lags.of_outcome())
    for variable in others[: MOST_COVARIATES if shortest == 1 else 0]:
        weight = COVARIATES_WEIGHT / min(len(others), MOST_COVARIATES)
        code = variable.code or quoted(variable.name)
        conditions += lags.condition(variable.name, code, variable.values, 1, weight)
    note = f"Lags under {shortest} were not sought, as for a forecast {shortest} periods ahead."
    return conditions, [note] if shortest > 1 else []


class _Lags:
    def __init__(self, model: IndexModel, fit: Fit, history: History) -> None:
        self.model, self.fit, self.history = model, fit, history
        self.design = np.column_stack([np.ones(len(fit.sample)), model.design.matrix])

    def of_outcome(self) -> Iterator[Implied]:
        held, name = set(self.history.lags.values()), self.fit.about.outcome
        weights = dict.fromkeys((*range(min(held), max(held)), *SEASONS), OTHER_WEIGHT)
        weights |= dict(enumerate(NEXT_WEIGHTS, max(held) + 1))
        code = name if isinstance(name, Code) else quoted(name)
        for lag in sorted(lag for lag in weights if lag > min(held) and lag not in held):
            # The last residual stands for errors that carry over, as a moving average's do.
            beside = [self.fit.pearson.moments.residual] if lag == max(held) + 1 else []
            yield from self.condition(name, code, self.model.outcome, lag, weights[lag], beside)

    def condition(
        self,
        name: str,
        code: Code,
        values: Floats,
        lag: int,
        weight: float,
        beside: list[Floats] | None = None,
    ) -> list[Implied]:
        """There is none if the model has this lag, or if most rows lack it."""
        along, history = self.history.lagged(values, lag), self.history
        term = filled("lag({}, {})" if self.fit.sample.time else "{}.shift({})", code, lag)
        shapes = [along, *(history.lagged(v, min(history.lags.values())) for v in beside or ())]
        if self.fit.traits.is_unbounded and values is self.model.outcome and values.min() >= 0:
            shapes[0], term = np.log1p(along), filled("np.log1p({})", term)
        if np.isnan(along).mean() > 0.5 or not (first := self._new_part(shapes[0])).any():
            return []
        directions = [first, *(part for part in map(self._new_part, shapes[1:]) if part.any())]
        label, advice = f"a missing lag {lag} of `{name}`", f"Add {term}."
        words = label, "lag", [name], advice, term
        return [Implied(np.column_stack(directions), along, f"lag {lag} of {name}", weight, *words)]

    def _new_part(self, values: Floats) -> Floats:
        """What the model's columns do not predict, and zero where the lag is not in the sample."""
        known = np.flatnonzero(~np.isnan(values))
        some = known[evenly_spaced(len(known), FITTING_ROWS)]
        left = np.nan_to_num(
            values - self.design @ np.linalg.lstsq(self.design[some], values[some])[0]
        )
        return left * (left.std() > 1e-6 * values[some].std() > 0)
