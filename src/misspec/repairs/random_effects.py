"""Steps that mend what a mixed model's own checks find: a missing random slope, or counts that are
overdispersed."""

from collections.abc import Iterator
from dataclasses import replace

from misspec.repairs.candidates import Candidate, Scale
from misspec.repairs.fits import CandidateFit

PVALUE, MOST_STEPS = 0.05, 3


def widening_steps(current: CandidateFit) -> Iterator[CandidateFit]:
    """Either fault can pass for the other, so the step that predicts best goes first."""
    for _ in range(MOST_STEPS if current.fitter.regression.random else 0):
        trials = map(current.fitter.fit, _called_for(current))
        best = min(trials, key=lambda trial: trial.error, default=current)
        if not best.error < current.error:
            return
        yield (current := best)


def _called_for(current: CandidateFit) -> Iterator[Candidate]:
    own, space = current.candidate, current.fitter.space
    contests = current.model.contests(current.theta)
    slopes = [one for one in contests if one.variable in space.subjects]
    for one in (one for one in slopes if one.pvalue * len(slopes) <= PVALUE):
        term = space.form(own, one.variable).line()
        yield replace(own, slopes=(*own.slopes, (term, one.grouping)))
    for one in (one for one in contests if one.name == "dispersion" and one.pvalue <= PVALUE):
        if one.size > 1 and own.scale.family == "poisson":
            yield replace(own, scale=Scale("negbin"))
