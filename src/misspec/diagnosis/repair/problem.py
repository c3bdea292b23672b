"""The model to be repaired, as arrays, with the variables that a change may use."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.dependence.base import Dependence
from misspec.diagnosis.pieces import Piece, Pieces
from misspec.diagnosis.scale import LOGGED, can_be_logged
from misspec.intake.formula.new_rows import Designer, Term, codes_in
from misspec.intake.formula.outline import outline, split
from misspec.models.covariates import Variable
from misspec.models.lineage import Origin, trace_origins
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import Floats, Ints, Rows, recode, take

# Under this key, rows carry the design of the user's own formula.
DESIGN = "(design)"
Values = dict[str, Any]


@dataclass(frozen=True)
class Subject:
    """A variable, in the form in which the formula has it."""

    name: str
    form: Pieces
    line: Piece
    # Its own term, if nothing else in the formula uses the variable, so that it can be swapped.
    own: Term | None
    logged: Pieces | None


@dataclass(frozen=True)
class Sample:
    values: Values
    outcome: Floats
    weights: Floats
    offset: Floats
    # Rows × absorbed factors.
    effects: Ints | None
    dependence: Dependence

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def factors(self) -> list[Ints]:
        """The absorbed ones, the largest first."""
        codes = [] if self.effects is None else map(recode, self.effects.T)
        return sorted(codes, key=lambda factor: -factor.max())

    def take(self, rows: Rows) -> Self:
        return replace(
            self,
            values={name: values[rows] for name, values in self.values.items()},
            outcome=self.outcome[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            effects=take(self.effects, rows),
            dependence=self.dependence.take(rows),
        )


class Problem:
    def __init__(self, designer: Designer, model: IndexModel) -> None:
        self.designer, prepared = designer, designer.prepared
        complete, family = prepared.regression.sample, getattr(model, "family", None)
        self.family: str = prepared.request.options.family
        self.alpha: float = getattr(family, "alpha", 0.0)
        self.variables = {
            v.name: v for v in complete.covariates.variables if v.name in designer.table
        }
        self.origins: dict[str, Origin] = trace_origins(self.variables.values())
        self.left, _, self.right = (side.strip() for side in _spelled_out(designer).partition("~"))
        # Absorbing drops the rows that are alone in their level.
        self.rows = np.searchsorted(complete.row, model.sample.row)
        offset, weights = prepared.regression.offset, model.sample.weights
        self.has_offset = offset is not None
        values = {DESIGN: designer.matrix} | {n: v.values for n, v in self.variables.items()}
        self.sample = Sample(
            {name: column[self.rows] for name, column in values.items()},
            model.outcome,
            np.ones(len(self.rows)) if weights is None else weights / weights.mean(),
            np.zeros(len(self.rows)) if offset is None else offset[self.rows],
            take(prepared.regression.effects, self.rows),
            model.sample.dependence,
        )
        is_number = prepared.regression.outcomes.shape[1] == 1 and not prepared.is_outcome_coded
        self.has_loggable_outcome = is_number and can_be_logged(
            self.left, prepared.regression.outcomes[:, 0]
        )
        self.subjects = {
            name: self._subject(variable)
            for name, variable in self.variables.items()
            if name not in self.origins and np.ptp(variable.values[self.rows])
        }

    def values_on(self, table: pd.DataFrame) -> Values:
        values: Values = {DESIGN: self.designer.design(table)}
        for name, variable in self.variables.items():
            if variable.levels is None:
                values[name] = self.designer.numbers(table, name)
            else:
                values[name] = codes_in(variable.levels, table[name])
        return values

    def _subject(self, variable: Variable) -> Subject:
        name, form = variable.name, Pieces.of(variable)
        using = [term for term in self.designer.terms if name in term.variables]
        alone = [term for term in using if term.variables == [name] and term.is_single]
        if form.is_factor:
            line = form.factor()
            return Subject(
                name, form, replace(line, text=alone[0].text) if alone else line, None, None
            )
        matrix = self.designer.matrix
        lines = [
            t for t in alone if len(t.columns) == 1 and len(np.unique(matrix[:, t.columns])) > 2
        ]
        plain = next((t for t in lines if np.array_equal(matrix[:, t.columns[0]], form.x)), None)
        if lines and not plain:
            column = lines[0].columns[0]
            form = Pieces(
                lines[0].text, matrix[:, column], lambda values: values[DESIGN][:, column]
            )
            return Subject(name, form, Piece(form.code, form.read), None, None)
        is_base = any(name in origin.bases for origin in self.origins.values())
        is_free = using == [plain] and not is_base and summand_of(self.right, name) is not None
        return Subject(name, form, form.line(), plain if is_free else None, _logged(form))


def summand_of(right: str, name: str) -> int | None:
    """Which of the formula's summands is this column and nothing else."""
    spellings = (name, f"`{name}`", f"Q({name!r})", f'Q("{name}")')
    places = [j for j, text in enumerate(split(right, "+")) if text.strip() in spellings]
    return places[0] if len(places) == 1 else None


def _logged(form: Pieces) -> Pieces | None:
    """A variable that leans to the left is often a logarithm already."""
    z = (form.x - form.x.mean()) / form.spread
    skewness = float(np.mean(z**2 * z))
    if len(form.levels) < 5 or skewness < -0.5 or LOGGED.search(form.code):
        return None
    # log(1 + x) depends on the unit, so it is for counts and amounts alone.
    has_zeros = form.levels[0] == 0 and form.levels[-1] >= 10 and skewness > 0.5
    return form.logged() if has_zeros or can_be_logged(form.code, form.x) else None


def _spelled_out(designer: Designer) -> str:
    """The user's formula, with any `.` written out."""
    formula, parsed = designer.prepared.request.model, designer.prepared.parsed
    left, right = split(formula, "~")
    if not any(word == "." for word in _words(right)):
        return formula
    texts = [term.text for term in designer.terms]
    texts = texts[1:] if texts[0] == "1" else ["0", *texts]
    return f"{left}~ {' + '.join([*texts, *(f'offset({code})' for code in parsed.offsets)])}"


def _words(text: str) -> list[str]:
    return re.findall(r"[\w.]+", outline(text))
