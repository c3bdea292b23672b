"""Steps that relax what a model assumes beside its index: proportional hazards, proportional odds,
or a constant precision."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from misspec.diagnosis.checks.proportional import check_proportional
from misspec.diagnosis.terms.regressors import Regressor, Term, roundest
from misspec.formula_code import Code, filled, quoted
from misspec.models.table import FAMILIES
from misspec.repairs.candidates import Candidate
from misspec.repairs.fits import CandidateFit
from misspec.structure.stage import settled_fit

PVALUE, MOST_STEPS = 0.05, 3
EVENTS_PER_STRATUM = 12
# An effect may change near these quantiles of the events' times.
CHANGE_SHARES, CHANGE_MARGIN = (0.3, 0.5, 0.7), 0.08


def relaxing_steps(current: CandidateFit) -> Iterator[tuple[CandidateFit, str]]:
    """Each further fit, and what it does to the meaning of an effect."""
    word = FAMILIES[current.candidate.scale.family].mark
    done: set[str] = set()
    for _ in range(MOST_STEPS if word else 0):
        doubted = _by_precision(current) if word == "precision" else _by_proportionality(current)
        if (name := next((name for name in doubted if name not in done), None)) is None:
            return
        done.add(name)
        x = current.fitter.space.form(current.candidate, name)
        is_stratum = word == "after" and x.is_factor and len(x.levels) > 2
        trial = _stratified(current, name) if is_stratum else _marked(current, word, x)
        if trial is not None:
            yield (current := trial), _meaning(trial, name, "strata" if is_stratum else word)


def _by_proportionality(current: CandidateFit) -> list[str]:
    check = check_proportional(settled_fit(current.model).related)
    if check is None or check.pvalue > PVALUE:
        return []
    return _clear(check.by_variable, current, PVALUE)


def _by_precision(current: CandidateFit) -> list[str]:
    space, dependence = current.fitter.space, current.fitter.sample.dependence
    scorer, pvalues = current.scorer_of(current.model.equations(current.theta)[-1][1]), {}
    for name in space.subjects:
        if (test := scorer.test([space.form(current.candidate, name).line()])).terms:
            pvalues[name] = scorer.robust_pvalue(test, dependence)
    return _clear(pvalues, current, PVALUE / max(len(pvalues), 1))


def _clear(pvalues: dict[str, float], current: CandidateFit, level: float) -> list[str]:
    names = (n for n in pvalues if pvalues[n] <= level and n in current.fitter.space.subjects)
    return sorted(names, key=pvalues.__getitem__)


def _marked(current: CandidateFit, word: str, x: Regressor) -> CandidateFit | None:
    """Only if it predicts better."""
    line, inside = x.line(), filled("C({})", x.code) if x.is_factor else x.code
    terms = [Term(filled("{}({})", Code(word), inside), line.compute, 0.0)]
    if word == "after":
        times = current.model.outcome[current.model.event == 1, 1]
        ends = (np.quantile(times, [s - CHANGE_MARGIN, s + CHANGE_MARGIN]) for s in CHANGE_SHARES)
        cuts = sorted({roundest(*own) for own in ends})
        terms = [Term(filled("after({}, {:.15g})", inside, t), line.compute, t) for t in cuts]
    own = current.candidate
    trials = (current.fitter.fit(replace(own, marked=(*own.marked, term))) for term in terms)
    best = min(trials, key=lambda trial: trial.error)
    return best if best.error < current.error else None


def _stratified(current: CandidateFit, name: str) -> CandidateFit | None:
    """Partial likelihoods in other strata cannot be compared, so no error judges this step."""
    own: Candidate = current.candidate
    stratum = Term(filled("strata({})", quoted(name)), lambda values: values[name])
    terms = current.fitter.problem.designer.terms
    lacking = (*own.lacking, *(term.code for term in terms if term.variables == [name]))
    trial = current.fitter.fit(replace(own, strata=(*own.strata, stratum), lacking=lacking))
    if not trial.converged:
        return None
    trial.held_out = current.held_out
    is_thin = trial.model.event.sum() < EVENTS_PER_STRATUM * (trial.model.stratum.max() + 1)
    return None if is_thin else trial


def _meaning(fitted: CandidateFit, name: str, word: str) -> str:
    if word == "strata":
        return f"Each level of `{name}` now has a baseline hazard of its own, and no hazard ratio."
    if word == "nominal":
        return f"The effect of `{name}` now differs by threshold, and is reported as their average."
    if word == "precision":
        return ""
    time, change = fitted.candidate.marked[-1].mark, fitted.theta[-1]
    term = fitted.candidate.marked[-1].code
    return (
        f"The effect of `{name}` is now that up to time {time:g}. After it, {term} adds "
        f"{change:+.3g} to its coefficient."
    )
