"""Correcting fixed predictions: a model whose offset is their link, and which starts empty."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd

from misspec.diagnosis.findings import Finding
from misspec.diagnosis.subgroups import Rule, SubgroupFinder
from misspec.diagnosis.terms.proposals import Proposal
from misspec.diagnosis.terms.regressors import Columns, Regressor, Term
from misspec.formula_code import Code, filled, joined, quoted
from misspec.intake.columns import with_columns
from misspec.intake.formula.expressions import evaluate_code, tree_of
from misspec.intake.formula.new_rows import Designer
from misspec.intake.formula.source import FormulaSpecification
from misspec.intake.rows import column_of
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.models.table import FAMILIES
from misspec.numerics.arrays import ALL_ROWS, Floats
from misspec.repairs.candidates import MOST_CHANGES, ONE, Candidate, CandidateSpace, Scale
from misspec.repairs.problem import DESIGN, LINK, Problem, Values

# A prediction of exactly 0 or 1 moves this far inside.
EDGE = 1e-4


class CorrectionProblem(Problem):
    def __init__(self, designer: Designer, model: Model) -> None:
        super().__init__(designer, model)
        name = FAMILIES[self.family].predicted
        is_share = name in ("logit", "probit", "cloglog", "binomial")
        self.family = "logit" if is_share else name
        chosen, self.has_loggable_outcome = designer.specification.chosen, False
        self.columns = list(chosen.predictions)[-1:]
        if name == "multinomial":
            self.columns = list(chosen.predictions)
        link = "logit" if is_share else "identity" if name in ("gaussian", "quantile") else "log"
        self.codes = [_linked(link, own, chosen.predictions[own]) for own in self.columns]
        index = self.link_of(pd.DataFrame(chosen.predictions))
        self.values |= {DESIGN: designer.matrix[:, :0], LINK: index}
        self.regression = replace(
            self.regression, offset=index + (0 if chosen.offset is None else chosen.offset)
        )
        self.subjects = {
            n: replace(s, own_column=None, form=Regressor.of(self.variables[n]))
            for n, s in self.subjects.items()
        }
        self.reported = []
        self.slopes = [Regressor(self.codes[0], index, itemgetter(LINK))]
        if name == "multinomial":
            self.slopes = [self._log_odds(k) for k in range(1, len(self.codes))]

    def _log_odds(self, category: int) -> Regressor:
        def read(values: Columns) -> Floats:
            return values[LINK][:, category] - values[LINK][:, 0]

        code = filled("I({} - {})", self.codes[category], self.codes[0])
        return Regressor(code, read(self.values), read)

    def link_of(self, rows: pd.DataFrame) -> Floats:
        """One value for each row, or rows × classes."""
        table = pd.DataFrame({name: column_of(rows, name) for name in self.columns})
        return np.asarray(
            evaluate_code(tree_of(joined(", ", self.codes)), table, {}), dtype=float
        ).T

    def values_on(self, table: pd.DataFrame) -> Values:
        return self.variables_on(table) | {
            DESIGN: np.empty((len(table), 0)),
            LINK: self.link_of(table),
        }

    def read(self, rows: pd.DataFrame) -> pd.DataFrame:
        return with_columns(super().read(rows), {n: column_of(rows, n).array for n in self.columns})


def _linked(link: str, column: str, values: Floats) -> Code:
    code, is_share = quoted(column), link == "logit"
    if link == "identity":
        return code
    if values.min() <= 0 or (is_share and values.max() >= 1):
        code = filled("np.clip({}, {}, {})", code, EDGE, 1 - EDGE if is_share else None)
    return filled("np.log({} / (1 - {}))", code, code) if is_share else filled("np.log({})", code)


def _is_level(code: Code, column: pd.Series, label: str) -> Code:
    """A level that has no literal, such as an interval, is compared as text."""
    distinct = column.drop_duplicates()
    place = [str(level) for level in distinct].index(label)
    levels = distinct.tolist()
    is_number = distinct.dtype != object and isinstance(levels[place], int | float)
    if all(isinstance(one, str) for one in levels) or (is_number and np.isfinite(levels[place])):
        return filled("({} == {})", code, levels[place])
    return filled("({}.astype(str) == {})", code, distinct.astype(str).iloc[place])


def _is_whole(change: Proposal) -> bool:
    """Only an indicator makes sense without a constant."""
    return change.kind in ("subgroup", "step") or ONE in change.terms


class CorrectionSpace(CandidateSpace):
    problem: CorrectionProblem
    # Good predictions leave little to gain, so a needless term costs much of it.
    caution = 0.05

    def __init__(self, problem: CorrectionProblem) -> None:
        super().__init__(problem)
        self.rules: list[Proposal] = []
        self.is_shifted = self.lacks_intercept = False

    def find_rules(self, fit: Fit, findings: list[Finding]) -> None:
        """`fit` holds the predictions on the rows that the search sees."""
        finders = {own.equation.place: SubgroupFinder(own, ALL_ROWS) for own in fit.by_equation}
        wholes = (finder.overall() for finder in finders.values())
        self.is_shifted = any(not whole.low <= whole.predicted <= whole.high for whole in wholes)
        rules = filter(None, (finders[f.equation].on(f.variables) for f in findings if f.variables))
        self.rules = [Proposal("subgroup", tuple(rule.names), [self._term(rule)]) for rule in rules]

    def _term(self, rule: Rule) -> Term:
        parts = []
        for name, (sign, given) in zip(rule.names, rule.conditions, strict=True):
            code = self.subjects[name].form.code if name in self.subjects else quoted(name)
            if sign == "is":
                column = self.problem.designer.table[name]
                either = joined(" | ", (_is_level(code, column, level) for level in given))
                parts.append(filled("({})", either) if given[1:] else either)
            else:
                parts.append(filled("({} {} {:.10g})", code, Code(sign), given))
        inside = filled("({})", joined(" & ", parts)) if parts[1:] else parts[0]
        return Term(filled("I(1 * {})", inside), rule.is_inside)

    def cost(self, candidate: Candidate) -> float:
        """It starts empty, so the constant and the main effects beneath a change count too."""
        first = {name: values[:1] for name, values in self.problem.values.items()}
        columns = sum(term.on(first).shape[1] for term in self.added_terms(candidate))
        return columns + sum(change.cost - change.columns for change in candidate.changes)

    def scales(self, mended: Model) -> Iterator[Scale]:
        return iter(())

    def changes(self, candidate: Candidate, names: list[str]) -> Iterator[Proposal]:
        overall = [Proposal("shift", (), [ONE])]
        if slopes := [slope for slope in self.problem.slopes if np.ptp(slope.x)]:
            lines = [ONE, *(slope.line() for slope in slopes)]
            bends = [*lines, *(slope.power(2) for slope in slopes)]
            overall.append(Proposal("slope", (), lines, len(lines)))
            overall.append(Proposal("recalibration", (), bends, len(bends)))
        for change in (*overall, *self.rules):
            if change not in candidate.changes and self._is_sound(candidate.plus(change)):
                yield change
        # A change that brings the constant with it would take the credit for an overall shift.
        is_premature = self.is_shifted and not candidate.changes
        yield from (
            c for c in super().changes(candidate, names) if _is_whole(c) or not is_premature
        )

    def _is_sound(self, candidate: Candidate) -> bool:
        others = tuple(change for change in candidate.changes if change.kind != "subgroup")
        return (
            super()._is_sound(replace(candidate, changes=others))
            and self.count(candidate) <= MOST_CHANGES
        )

    def terms_of(self, candidate: Candidate, change: Proposal) -> list[Term]:
        return change.terms if _is_whole(change) else [ONE, *change.terms]

    def written(self, candidate: Candidate, added: list[Code]) -> tuple[Code, list[Code]]:
        terms = [code for code in added if code != ONE.code]
        constant = ONE.code if ONE.code in added else Code("0")
        offset = filled("offset({})", joined(", ", self.problem.codes))
        outcome, labels = self.problem.designer.written[0], self.problem.regression.labels
        # Without the predictions' name, the formula must say which label is the event.
        outcome = (
            filled("I({} == {})", quoted(self.problem.regression.label), labels[1])
            if labels
            else outcome
        )
        return outcome, [constant, *terms, offset]

    def specified(self, formula: Code, scale: Scale) -> FormulaSpecification:
        """The test of the corrected model still looks in every covariate."""
        start = self.problem.designer.specification
        extra = [name for name in self.problem.variables if name != start.roles.time]
        return start.changed(formula, scale.family, predictions=None, extra=extra or None)
