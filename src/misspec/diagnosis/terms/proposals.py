"""Every term that is proposed, and its cost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from operator import mul

import numpy as np

from misspec.diagnosis.terms.regressors import Regressor, Term

# A kind costs this much beyond its columns. A knot that was searched for is about one more
# parameter, and a cut or a frequency, which fits noise more freely, is about two. The fractions
# favour the plainer of two kinds that fit alike.
SURCHARGES = {
    **dict.fromkeys(("line", "square", "shift", "slope", "recalibration"), 0.0),
    **dict.fromkeys(("log", "added log", "log square", "cubic", "product", "quartic"), 0.2),
    **dict.fromkeys(("broken line", "spline", "factor"), 0.8),
    "hinge": 1.2,
    **dict.fromkeys(("step", "wave", "subgroup"), 2.4),
}
BROKEN_LINE_KNOTS = (2, 3, 5)
MOST_FACTOR_LEVELS, ROWS_PER_LEVEL = 20, 5
MOST_PRODUCT_COLUMNS = 8


@dataclass(frozen=True)
class Proposal:
    kind: str
    names: tuple[str, ...]
    # They include the main effects beneath them, which the formula may have already.
    terms: list[Term] = field(compare=False)
    # It adds so many columns to a formula that has those main effects.
    columns: int = 1
    # A knot or a cut lies at this position among the variable's levels.
    place: int = 0

    @property
    def cost(self) -> float:
        return self.columns + SURCHARGES[self.kind]


def curves(
    name: str, x: Regressor, knots: int = 0, cuts: int = 0, spline_degrees: Sequence[int] = ()
) -> Iterator[Proposal]:
    """The proposals in one variable, with hinges and steps at so many places."""
    names, line = (name,), x.line()
    yield Proposal("line", names, [line])
    if not x.is_measured:
        return
    if log := x.logged():
        # This one takes the place of the line.
        yield Proposal("log", names, [log.line()], 0)
        yield Proposal("added log", names, [log.line()])
        yield Proposal("log square", names, [log.line(), log.power(2)], 2)
    yield Proposal("square", names, [line, x.power(2)])
    if (distinct := len(x.levels)) > 3:
        yield Proposal("cubic", names, [line, x.power(2), x.power(3)], 2)
        if distinct > 5 and not spline_degrees:
            yield Proposal("quartic", names, [line, *map(x.power, (2, 3, 4))], 3)
        for place in filter(None, x.places(knots)):
            yield Proposal("hinge", names, [line, x.hinge(x.round_near(place))], 1, place)
        for place in x.places(cuts):
            yield Proposal("step", names, [x.step(x.round_near(place))], 1, place)
    # Unlike a spline's basis, a broken line does not repeat the variable's own term.
    for count in (count for count in BROKEN_LINE_KNOTS if count + 2 < distinct):
        hinges = [x.hinge(x.levels[place]) for place in x.places(count)]
        yield Proposal("broken line", names, [line, *hinges], count)
    for degrees in (min(degrees, distinct - 1) for degrees in spline_degrees):
        yield Proposal("spline", names, [x.spline(degrees)], degrees - 1)
    if 3 < distinct <= min(MOST_FACTOR_LEVELS, len(x.x) / ROWS_PER_LEVEL):
        yield Proposal("factor", names, [x.factor()], distinct - 2)


def product_of(chosen: dict[str, Regressor]) -> Proposal:
    """The product of the variables' main effects, with every product of fewer of them."""
    lines = [x.line() for x in chosen.values()]
    terms = [reduce(mul, some) for k in range(len(lines)) for some in combinations(lines, k + 1)]
    width = np.prod([len(x.levels) - 1 for x in chosen.values() if x.is_factor], dtype=int)
    return Proposal("product", tuple(chosen), terms, int(width))


def products(regressors: dict[str, Regressor], most: float = np.inf) -> Iterator[Proposal]:
    """The product of each pair, if it has no more than `most` columns."""
    proposals = (product_of(dict(pair)) for pair in combinations(regressors.items(), 2))
    return (proposal for proposal in proposals if proposal.columns <= most)
