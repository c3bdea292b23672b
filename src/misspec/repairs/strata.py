"""Strata for the variables of a Cox model whose hazards are not proportional."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from misspec.diagnosis.checks.proportional import check_proportional
from misspec.diagnosis.terms.regressors import Regressor, Term
from misspec.formula_code import Code, filled, joined, quoted
from misspec.repairs.problem import Problem
from misspec.structure.stage import settled_fit

PVALUE, MOST_STEPS = 0.05, 2
# A variable with more values is cut into thirds, and keeps its own terms.
MOST_LEVELS = 8
EVENTS_PER_STRATUM = 12


def stratified_steps(current: Any) -> Iterator[Any]:
    """Each further fit. Partial likelihoods in other strata cannot be compared, so none is judged
    by its error."""
    problem = current.fitter.problem
    for _ in range(MOST_STEPS if current.model.traits.is_censored else 0):
        check, candidate = check_proportional(settled_fit(current.model)), current.candidate
        name = check.variable if check and check.pvalue <= PVALUE else None
        if name is None or name not in problem.subjects:
            return
        stratum, lacking = _stratum(problem, name)
        if stratum.code in (earlier.code for earlier in candidate.strata):
            return
        candidate = replace(
            candidate, strata=(*candidate.strata, stratum), lacking=(*candidate.lacking, *lacking)
        )
        trial = current.fitter.fit(candidate)
        if not trial.converged:
            return
        if trial.model.event.sum() < EVENTS_PER_STRATUM * (trial.model.stratum.max() + 1):
            return
        trial.held_out = current.held_out
        yield (current := trial)


def _stratum(problem: Problem, name: str) -> tuple[Term, list[Code]]:
    """The strata as a term, and the formula's terms that they take the place of."""
    x = Regressor.of(problem.variables[name])
    if x.is_factor or len(x.levels) <= MOST_LEVELS:
        own = [term.code for term in problem.designer.terms if term.variables == [name]]
        return Term(filled("strata({})", quoted(name)), lambda values: values[name]), own
    cuts = sorted({x.rounded(cut) for cut in np.quantile(x.x, [1 / 3, 2 / 3])})
    listed = joined(", ", (filled("{:.15g}", cut) for cut in cuts))
    code = filled("strata(np.digitize({}, [{}]))", x.code, listed)
    return Term(code, lambda values: np.digitize(values[name], cuts)), []
