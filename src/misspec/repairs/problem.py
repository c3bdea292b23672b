"""The model to be repaired, with the variables that a change may use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.diagnosis.scale import LOGGED, can_be_logged
from misspec.diagnosis.terms.regressors import Regressor
from misspec.formula_code import NO_CODE
from misspec.intake.formula.new_rows import Designer, codes_in
from misspec.models.base import Model
from misspec.models.covariates import Covariates, Variable
from misspec.models.lineage import Origin, trace_origins
from misspec.models.table import ModelOptions

# Under these keys, which no column can have, rows carry the design of the user's own formula and
# the link of fixed predictions.
DESIGN, LINK = range(2)
Values = dict[Any, Any]


@dataclass(frozen=True)
class Subject:
    """A variable, in the form in which the formula has it."""

    form: Regressor
    # It has a column of its own, which can be swapped, if nothing else in the formula uses it.
    own_column: int | None = None
    logged: Regressor | None = None


class Problem:
    def __init__(self, designer: Designer, model: Any) -> None:
        self.designer, self.model, specification = designer, model, designer.specification
        self.regression = regression = specification.regression
        self.family: str = specification.options.family
        variables = regression.sample.covariates.variables
        self.variables = {v.name: v for v in variables if v.name in designer.table}
        # With instruments, only the controls may change, but every regressor has an effect.
        controls = set(self.variables)
        others = {
            str(name): values for name, values in designer.table.items() if name not in controls
        }
        self.variables |= {v.name: v for v in Covariates.from_columns(others).variables}
        self.endogenous = [
            j for t in designer.terms if set(t.variables) - controls for j in t.columns
        ]
        self.values: Values = {name: variable.values for name, variable in self.variables.items()}
        self.values[DESIGN] = designer.matrix
        self.origins: dict[str, Origin] = trace_origins(self.variables.values())
        is_number = regression.outcomes.shape[1] == 1 and not specification.is_outcome_coded
        self.has_loggable_outcome = is_number and can_be_logged(
            designer.written[0], regression.outcome
        )
        rows = self.rows_of(model)
        free = (v for name, v in self.variables.items() if name not in self.origins)
        self.subjects = {v.name: self._subject(v) for v in free if np.ptp(v.values[rows])}
        self.reported = list(self.subjects)
        if regression.instruments is not None:
            self.subjects = {
                n: replace(s, own_column=None) for n, s in self.subjects.items() if n in controls
            }

    def options_on(self, family: str) -> ModelOptions:
        return self.designer.specification.options.model_copy(update={"family": family})

    def read(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self.designer.read(rows)

    def rows_of(self, model: Model) -> Any:
        """Among the complete rows. Absorbing drops those that are alone in their level."""
        return np.searchsorted(self.regression.sample.row, model.sample.row)

    def values_on(self, table: pd.DataFrame) -> Values:
        return {DESIGN: self.designer.design(table)} | self.variables_on(table)

    def variables_on(self, table: pd.DataFrame) -> Values:
        values: Values = {}
        for name, variable in self.variables.items():
            if variable.levels is None:
                values[name] = self.designer.numbers(table, name)
            else:
                values[name] = codes_in(variable.levels, table[name])
        return values

    def _subject(self, variable: Variable) -> Subject:
        name, form, matrix = variable.name, Regressor.of(variable), self.designer.matrix
        using = [term for term in self.designer.terms if name in term.variables]
        alone = [term for term in using if term.variables == [name] and term.is_single]
        if form.is_factor:
            return Subject(replace(form, spelling=alone[0].code if alone else NO_CODE))
        lines = [
            t for t in alone if len(t.columns) == 1 and len(np.unique(matrix[:, t.columns])) > 2
        ]
        plain = next((t for t in lines if np.array_equal(matrix[:, t.columns[0]], form.x)), None)
        if lines and not plain:
            code, j = lines[0].code, lines[0].columns[0]
            return Subject(Regressor(code, matrix[:, j], lambda v: v[DESIGN][:, j], spelling=code))
        is_base = any(name in origin.bases for origin in self.origins.values())
        is_free = using == [plain] and not is_base and self.designer.summand_of(name)
        return Subject(form, using[0].columns[0] if is_free else None, _logged(form))


def _logged(form: Regressor) -> Regressor | None:
    """A variable that leans to the left is often a logarithm already."""
    z = (form.x - form.x.mean()) / form.spread
    skewness = float(np.mean(z**2 * z))
    if len(form.levels) < 5 or skewness < -0.5 or LOGGED.search(form.code):
        return None
    # log(1 + x) depends on the unit, so it is for counts and amounts alone.
    has_zeros = form.levels[0] == 0 and form.levels[-1] >= 10 and skewness > 0.5
    return form.logged() if has_zeros or can_be_logged(form.code, form.x) else None
