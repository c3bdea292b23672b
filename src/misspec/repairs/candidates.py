"""A candidate model: the user's, on some scale, with some proposals taken up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from misspec.diagnosis.checks.counts import check_positive_counts
from misspec.diagnosis.terms.proposals import (
    MOST_PRODUCT_COLUMNS,
    ROWS_PER_LEVEL,
    Proposal,
    curves,
    product_of,
    products,
)
from misspec.diagnosis.terms.regressors import Regressor, Term
from misspec.formula_code import NO_CODE, Code, filled, joined, quoted
from misspec.intake.formula.outline import split_code
from misspec.intake.formula.source import FormulaSpecification
from misspec.models.base import Model
from misspec.models.glm import name_of
from misspec.repairs.problem import DESIGN, Problem
from misspec.structure.stage import settled_fit

MOST_CHANGES = 6
# In columns, these are the costs of a logged outcome and of another family.
LOG_COST, LINK_COST = 1.0, 2.0
# These kinds hold their variable's line, and with "log" they take the place of its own term.
BASES = ("spline", "factor")
CURVES = ("square", "added log", "cubic", "hinge", *BASES)
SPLINE_DEGREES, KNOTS, CUTS = (3, 4, 5, 7), 9, 19
# Each side of a knot or a cut needs this many rows.
FEWEST_BEYOND = 12
ONE = Term(Code("1"), lambda values: np.ones(len(values[DESIGN])))


@dataclass(frozen=True)
class Scale:
    family: str
    is_logged: bool = False


@dataclass(frozen=True)
class Candidate:
    scale: Scale
    changes: tuple[Proposal, ...] = ()
    # It lacks these of the problem's terms: lags that the test asked for, or what strata replace.
    lacking: tuple[Code, ...] = ()
    strata: tuple[Term, ...] = ()
    # These terms stay out of the index.
    marked: tuple[Term, ...] = ()
    # Each is a random slope, and its grouping.
    slopes: tuple[tuple[Term, str], ...] = ()

    def plus(self, change: Proposal) -> Self:
        """A variable has one curve, and one change of each other kind."""
        slots = {(c.kind in CURVES or c.kind, c.names): c for c in (*self.changes, change)}
        return replace(self, changes=tuple(slots.values()))

    def less(self, change: Proposal) -> Self:
        return replace(self, changes=tuple(c for c in self.changes if c != change))

    def has(self, kind: str, name: str) -> bool:
        return (kind, name) in self._kinds

    @cached_property
    def _kinds(self) -> set[tuple[str, str]]:
        return {(change.kind, name) for change in self.changes for name in change.names}

    @property
    def swapped(self) -> list[str]:
        """The variables that lose their own term."""
        return list(dict.fromkeys(c.names[0] for c in self.changes if c.kind in ("log", *BASES)))


class CandidateSpace:
    """What candidates mean for one problem: their terms, their cost and their possible changes."""

    # A change after the first may come from noise this share as often as usual.
    caution = 1.0

    def __init__(self, problem: Problem) -> None:
        self.problem, self.subjects = problem, problem.subjects
        self.start = Candidate(Scale(problem.family))
        self._curves = cache(self._curves_in)
        self.lacks_intercept = Code("0") in problem.designer.written[1]

    def scales(self, mended: Model) -> Iterator[Scale]:
        """The other scales, links and families that may suit the outcome. `mended` is the best
        model on its own scale, since a missing term can pass for dispersion."""
        model, has_effects = self.problem.model, self.problem.regression.effects is not None
        if self.problem.family == "zip" and _is_overdispersed(mended):
            yield Scale("zinb")
        elif model.traits.is_instrumented:
            return
        elif model.traits.law == "binomial":
            own = name_of(model.distribution)
            yield from (Scale(link) for link in ("logit", "probit", "cloglog") if link != own)
        elif model.traits.is_linear and model.offset is None:
            if self.problem.has_loggable_outcome:
                yield Scale("gaussian", is_logged=True)
            if not has_effects and model.outcome.min() >= 0 and model.outcome.max() <= 1:
                yield Scale("logit")
            elif not has_effects and model.outcome.min() == 0:
                yield Scale("poisson")

    def count(self, candidate: Candidate) -> int:
        return len(candidate.changes) + int(candidate.scale != self.start.scale)

    def cost(self, candidate: Candidate) -> float:
        own = 0 if candidate.scale == self.start.scale else LINK_COST
        own = LOG_COST if candidate.scale.is_logged else own
        return own + sum(change.cost for change in candidate.changes)

    def form(self, candidate: Candidate, name: str) -> Regressor:
        subject = self.subjects[name]
        return subject.logged if subject.logged and candidate.has("log", name) else subject.form

    def terms_of(self, candidate: Candidate, change: Proposal) -> list[Term]:
        """A change follows its variables to their logarithms."""
        if change.kind in ("log", "step") or not any(candidate.has("log", n) for n in change.names):
            return change.terms
        if change.kind == "product":
            return product_of({name: self.form(candidate, name) for name in change.names}).terms
        return self._curves(change.names[0], True).get(change, change).terms

    def added_terms(self, candidate: Candidate) -> list[Term]:
        based = [change.names[0] for change in candidate.changes if change.kind in BASES]
        held = {self.form(candidate, name).line().code for name in based}
        terms = {t.code: t for c in candidate.changes for t in self.terms_of(candidate, c)}
        return [*(term for code, term in terms.items() if code not in held), *candidate.marked]

    def written(self, candidate: Candidate, added: list[Code]) -> tuple[Code, list[Code]]:
        """The outcome and the summands of its formula, given the added terms that are new."""
        (outcome, summands), swaps = self.problem.designer.written, {}
        for name in candidate.swapped:
            own = [c for c in candidate.changes if c.names == (name,) and c.kind in ("log", *BASES)]
            codes = (term.code for change in own for term in self.terms_of(candidate, change))
            swaps[self.problem.designer.summand_of(name)] = next(
                (code for code in codes if code in added), NO_CODE
            )
        swaps |= dict.fromkeys(candidate.lacking, NO_CODE)
        swaps |= {Code("0"): ONE.code} if ONE.code in added else {}
        summands = [*(swaps.get(summand, summand) for summand in summands), *added]
        summands += [stratum.code for stratum in candidate.strata]
        summands += [
            filled("(0 + {} | {})", term.code, joined(":", map(quoted, grouping.split(":"))))
            for term, grouping in candidate.slopes
        ]
        outcome = filled("np.log({})", outcome) if candidate.scale.is_logged else outcome
        return outcome, list(dict.fromkeys(filter(None, summands)))

    def formula_of(self, candidate: Candidate, added: list[Code]) -> Code:
        """An added term is its own instrument."""
        outcome, summands = self.written(candidate, added)
        model = Code.read(self.problem.designer.specification.request.model)
        sides = [summands, *([side, *added] for side in split_code(model, "|")[1:])]
        return filled("{} ~ {}", outcome, joined(" | ", (joined(" + ", side) for side in sides)))

    def specified(self, formula: Code, scale: Scale) -> FormulaSpecification:
        return self.problem.designer.specification.changed(formula, scale.family)

    def changes(self, candidate: Candidate, names: list[str]) -> Iterator[Proposal]:
        """The changes in these variables that leave the candidate sound."""
        own = [change for name in names for change in self._curves(name, False)]
        pairs = products({name: self.subjects[name].form for name in names}, MOST_PRODUCT_COLUMNS)
        constant = [Proposal("shift", (), [ONE])] if self.lacks_intercept else []
        for change in (*constant, *own, *pairs):
            if change not in candidate.changes and self._is_sound(candidate.plus(change)):
                yield change

    def _is_sound(self, candidate: Candidate) -> bool:
        lineless = {change.names[0] for change in candidate.changes if change.kind in BASES}
        for change in candidate.changes:
            # Beside a factor's product, a variable must keep a line, or the engines add one.
            has_factor = any(self.subjects[name].form.is_factor for name in change.names)
            if change.kind == "product" and has_factor and lineless & set(change.names):
                return False
            if change.kind in ("factor", "added log") and candidate.has("log", change.names[0]):
                return False
            # Once the logarithm is undone, a cubic predicts wildly past the data.
            if change.kind == "cubic" and candidate.scale.is_logged:
                return False
        return self.count(candidate) <= MOST_CHANGES

    def _curves_in(self, name: str, is_logged: bool) -> dict[Proposal, Proposal]:
        """The curves that are safe to predict with. Each equals its twin on the other form."""
        subject = self.subjects[name]
        x = subject.logged if subject.logged and is_logged else subject.form
        is_free, below = subject.own_column is not None, x.counts.cumsum()
        degrees = [df for df in SPLINE_DEGREES if is_free and 4 * df <= len(x.levels)]

        def is_safe(change: Proposal) -> bool:
            match change.kind:
                case "log" | "added log":
                    return subject.logged is not None and (is_free or change.kind != "log")
                case "hinge" | "step":
                    return FEWEST_BEYOND <= below[change.place] <= len(x.x) - FEWEST_BEYOND
                case "factor":
                    return is_free and x.counts.min() >= ROWS_PER_LEVEL and not (x.levels % 1).any()
            return change.kind in ("line", *CURVES)

        return {c: c for c in curves(name, x, KNOTS, CUTS, degrees) if is_safe(c)}


def _is_overdispersed(model: Model) -> bool:
    check = check_positive_counts(settled_fit(model))
    return bool(check and check.advice and check.size > 1)
