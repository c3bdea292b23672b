"""Steps that relax what a model assumes beside its index: proportional hazards, proportional odds,
or a constant precision."""

from collections import Counter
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

PVALUE, MOST_STEPS = 0.05, 5
EVENTS_PER_STRATUM = 12
# An effect may change near these quantiles of the events' times.
CHANGE_SHARES, CHANGE_MARGIN = (0.15, 0.3, 0.5, 0.7, 0.85), 0.06


def relaxing_steps(current: CandidateFit) -> Iterator[tuple[CandidateFit, str]]:
    """Each further fit, and what it does to the meaning of an effect."""
    word = FAMILIES[current.candidate.scale.family].mark
    # A hazard ratio may change twice.
    tries, most = Counter[str](), 2 if word == "after" else 1
    for _ in range(MOST_STEPS if word else 0):
        doubted = _by_precision(current) if word == "precision" else _by_proportionality(current)
        forms = {
            n: current.fitter.space.form(current.candidate, n) for n in doubted if tries[n] < most
        }
        # No error can be compared across strata, so they come last.
        wide = {
            n for n, x in forms.items() if word == "after" and x.is_factor and len(x.levels) > 2
        }
        left = [n for n in forms if n in wide or not current.candidate.strata]
        if (name := min(left, key=wide.__contains__, default=None)) is None:
            return
        x, is_stratum = forms[name], name in wide
        trial = _stratified(current, name) if is_stratum else _marked(current, word, x)
        tries[name] += most if is_stratum or trial is None else 1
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
    terms = [term for term in terms if term.code not in (had.code for had in own.marked)]
    trials = (current.fitter.fit(replace(own, marked=(*own.marked, term))) for term in terms)
    best = min(trials, key=lambda trial: trial.error, default=current)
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
    return (
        f"The effect of `{name}` now changes at time {fitted.candidate.marked[-1].mark:g}, where "
        f"its coefficient moves by {fitted.theta[-1]:+.3g}. The early effect is reported."
    )
