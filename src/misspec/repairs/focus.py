"""Further changes that move the effects that the user cares about, however little they predict."""

from collections.abc import Iterator

import numpy as np

from misspec.diagnosis.terms.proposals import Proposal
from misspec.repairs.effects import EffectFinder
from misspec.repairs.fits import CandidateFit

KINDS = ("square", "added log", "cubic", "product")
# A change needs this p-value by itself, and must move an effect by so many standard errors.
PVALUE, LEAST_MOVE = 0.05, 0.5
SHORTLIST, MOST_STEPS = 15, 3


def moving_steps(
    finder: EffectFinder, names: list[str], focus: list[str]
) -> Iterator[tuple[CandidateFit, str]]:
    """Each further fit, and the variable whose effect it moves most."""
    wanted = [(p, c.name) for p, c in enumerate(finder.contrasts) if c.name in focus]
    places = [place for place, _ in wanted if not finder.contrasts[place].is_on_treated]
    current = finder.final
    for _ in range(MOST_STEPS if places else 0):
        before, moves = finder.estimate(current, places), []
        for change in _shortlist(current, names, focus):
            if (trial := current.fitter.fit(current.candidate.plus(change))).converged:
                shifts = np.abs(finder.estimate(trial, places).average - before.average)
                shifts = (shifts / before.error).reshape(len(places), -1).max(axis=1)
                moves.append((shifts.max() / change.cost**0.5, trial, places[shifts.argmax()]))
        move, current, place = max(moves, key=lambda one: one[0], default=(0, current, 0))
        if not move > LEAST_MOVE:
            return
        yield current, finder.contrasts[place].name


def _shortlist(current: CandidateFit, names: list[str], focus: list[str]) -> list[Proposal]:
    """A change in the variable itself would redefine its effect, and not unconfound it."""
    space, dependence = current.fitter.space, current.fitter.sample.dependence
    found: dict[Proposal, float] = {}
    for scorer in current.scorers():
        for change in space.changes(current.candidate, [n for n in names if n not in focus]):
            if (
                change.kind in KINDS
                and (test := scorer.test(space.terms_of(current.candidate, change))).terms
            ):
                found[change] = min(found.get(change, 1.0), scorer.robust_pvalue(test, dependence))
    return sorted((c for c in found if found[c] <= PVALUE), key=found.__getitem__)[:SHORTLIST]
