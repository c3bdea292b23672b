"""A term to add for a finding: the simplest one that is new to the model and meets the misfit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby, product
from operator import mul

import numpy as np

from misspec.diagnosis.terms.proposals import SURCHARGES, curves, product_of, products
from misspec.diagnosis.terms.regressors import MOST_LEVELS, Regressor, Term
from misspec.diagnosis.terms.score_test import TermScorer
from misspec.formula_code import filled
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import ALL_ROWS, Floats, take
from misspec.numerics.projection import LONG_ROWS, PartialProjection

# These are enough to tell shapes apart; the finding itself rests on all rows.
ROWS = 5000
# If those rows hold less chi-square of a finding, its direction shows the shape better than they.
CLEAR_GAIN = 100
# A column must gain this much chi-square, and this share of the best term's.
COLUMN_COST, COLUMN_SHARE = 4.0, 0.02
# Through a link, gains hold to first order only, and a right term seems to leave something over.
COLUMN_SHARE_WITH_LINK = 0.05
# The main effect, or the product of the main effects, wins with this share of the best gain.
PLAIN_SHARE = 0.7
KNOTS, CUTS, CORNER_CUTS = 19, 99, 9
# These are in radians per standard deviation.
WAVE_RATES = np.arange(2.5, 12, 0.125)
# A finding that names no variable gets up to this many terms, in this many variables.
MOST_PLAIN_TERMS, MOST_PLAIN_VARIABLES = 3, 8

# An option is some terms, and what they cost beyond their new columns.
Option = tuple[list[Term], float]


@dataclass(frozen=True)
class Priced:
    terms: list[Term]
    gain: float
    cost: float


class TermFinder:
    def __init__(self, working: Working) -> None:
        fit = working.fit
        self.rows, projection = slice(-ROWS, None), working.projection
        if not isinstance(projection, PartialProjection):
            projection = fit.moments.projection(working.factor, self.rows)
            residual = projection.of_residual(working.scaled_residual[self.rows])
        elif len(fit.sample) < LONG_ROWS:
            self.rows, residual = ALL_ROWS, working.residual
        else:
            # A projection that was built on these rows alone would leave the model's own terms.
            projection, residual = projection.on(self.rows), working.residual[self.rows]
            residual = residual - projection.fitted_basis @ (residual @ projection.fitted_basis)
        variables = fit.sample.covariates.take(rows := self.rows).variables
        columns = {variable.name: variable.values for variable in variables}
        self.scorer = TermScorer(columns, take(working.scale, rows), projection, residual)
        self.residual = self.scorer.residual
        self.row_share = len(self.residual) / (working.table_rows or len(fit.sample))
        based = {s.column.variable.name for s in working.features.plain if s.column}
        self.variables = {v.name: Regressor.of(v) for v in variables if v.name in based}
        self.usable = {name: x for name, x in self.variables.items() if x.code and x.spread}
        self.column_share = COLUMN_SHARE if fit.moments.slope is None else COLUMN_SHARE_WITH_LINK
        self.index = take(fit.moments.index, rows)

    def unit_vectors(self, directions: Floats) -> Floats:
        """Directions × `rows`, projected and of length 1."""
        projected = self.scorer.projection.of_direction((directions * self.scorer.scale).T)
        return (projected / (np.linalg.norm(projected, axis=0) + 1e-300)).T

    def aim(self, vector: Floats, z: float) -> None:
        """Aim at a finding, whose strongest direction has this unit vector and score."""
        self.chi_square = z**2
        is_faint = self.row_share < 1 and z**2 * self.row_share < CLEAR_GAIN
        self.scorer.residual = z * vector if is_faint else self.residual

    def term(self, names: list[str]) -> list[Term]:
        """The suggested terms, which involve all of these variables."""
        if not set(names) <= set(self.usable):
            return []
        chosen = {name: self.usable[name] for name in names}
        if len(chosen) == 1:
            priced = [self._priced(*option) for option in self._alone(names[0])]
            is_plain = priced[0].terms and priced[0].gain >= PLAIN_SHARE * max(
                one.gain for one in priced
            )
            return priced[0].terms if is_plain else self._cheapest(priced).terms
        # A bend in one variable alone is another finding, and no credit to a product.
        bends = [x.power(2) for x in chosen.values() if x.is_measured]
        priced = [self._priced(*option) for option in self._crossed(chosen)]
        own = self.scorer.test(bends).gain
        priced = [replace(p, gain=self.scorer.test(bends + p.terms).gain - own) for p in priced]
        if (plain := priced[0]).terms:
            longest = len(plain.terms) + 1
            priced = [
                p for p in priced if len(p.terms) <= longest or PLAIN_SHARE * p.gain > plain.gain
            ]
        return self._cheapest(priced).terms

    def plain_terms(self, names: list[str], partner: str | None = None) -> list[Term]:
        """The best few powers, logs and products of these variables, or else of the index's main
        ones; with a `partner`, its products alone."""
        chosen = {n: self.usable[n] for n in names or self._main_variables() if n in self.usable}
        if partner is None:
            own = (proposal for item in chosen.items() for proposal in curves(*item))
            plain = (proposal for proposal in own if proposal.kind in ("square", "cubic", "log"))
            proposals = [*products(chosen), *plain]
        else:
            others = [name for name in chosen if name != partner and partner in self.usable]
            proposals = [product_of({n: self.usable[n] for n in (partner, o)}) for o in others]
        self.scorer.prepare(term for proposal in proposals for term in proposal.terms)
        path = [Priced([], 0, 0)]
        for _ in range(MOST_PLAIN_TERMS):
            path.append(self._cheapest([self._priced(path[-1].terms + p.terms) for p in proposals]))
        return self._cheapest(path).terms

    def _main_variables(self) -> list[str]:
        names = list(self.usable)
        if self.index is None or len(names) <= MOST_PLAIN_VARIABLES:
            return names[:MOST_PLAIN_VARIABLES]
        z = np.array([x.x / x.spread for x in self.usable.values()]).T
        slopes = np.linalg.lstsq(z - z.mean(axis=0), self.index - self.index.mean(), rcond=1e-8)[0]
        return [names[j] for j in np.sort(np.argsort(-np.abs(slopes))[:MOST_PLAIN_VARIABLES])]

    def _priced(self, terms: list[Term], surcharge: float = 0) -> Priced:
        test = self.scorer.test(terms)
        return Priced(test.terms, test.gain, len(test.scores) + surcharge)

    def _cheapest(self, priced: list[Priced]) -> Priced:
        """The most gain for its columns."""
        priced = [one for one in priced if one.terms] or [Priced([], 0, 0)]
        most = max(one.gain for one in priced)
        price = max(COLUMN_COST * (1 - most / len(self.residual)), self.column_share * most)
        return max(priced, key=lambda one: one.gain - price * one.cost)

    def _alone(self, name: str) -> Iterator[Option]:
        x = self.usable[name]
        for kind, group in groupby(curves(name, x, KNOTS, CUTS), lambda proposal: proposal.kind):
            options = [proposal.terms for proposal in group]
            if kind in ("hinge", "step"):
                options = [[x.line(), self._best([terms[-1] for terms in options])]]
            elif kind == "factor" and x.line().code == x.code:
                # The factor replaces the line, which would now be redundant.
                options = [[replace(x.factor(), code=filled("{} - {}", x.factor().code, x.code))]]
            elif kind in ("factor", "log"):
                continue
            yield from ((terms, SURCHARGES[kind]) for terms in options)
        if x.is_measured and len(x.levels) > MOST_LEVELS:
            angles = np.outer(WAVE_RATES, (x.x - x.x.mean()) / x.spread).astype(np.float32)
            signal = (self.scorer.residual * self.scorer.scale).astype(np.float32)
            periodogram = (np.sin(angles) @ signal) ** 2 + (np.cos(angles) @ signal) ** 2
            wave = x.wave(WAVE_RATES[periodogram.argmax()] / x.spread)
            yield [x.line(), *wave], SURCHARGES["wave"]

    def _best(self, terms: list[Term]) -> Term:
        return terms[self.scorer.best(terms)]

    def _crossed(self, chosen: dict[str, Regressor]) -> Iterator[Option]:
        """A cut inside a product costs as much as a knot."""
        yield product_of(chosen).terms, 0
        yield [self._best_corner(list(chosen.values()))], SURCHARGES["hinge"] * len(chosen)
        if len(chosen) > 2:
            return
        sides: list[list[Option]] = []
        for (name, x), other in zip(chosen.items(), reversed(chosen.values()), strict=True):
            kinds = ("line", "square", "log") if len(x.levels) > MOST_LEVELS else ("line", "square")
            sides.append(
                [(p.terms, SURCHARGES[p.kind]) for p in curves(name, x) if p.kind in kinds]
            )
            if x.is_measured:
                sides[-1].append(([self._best_break(x, other.line())], SURCHARGES["hinge"]))
        for (left, one_cost), (right, other_cost) in product(*sides):
            # A parabola that changes at a cut is more than a reader would try.
            is_contrived = len(left) + len(right) > 2 and SURCHARGES["hinge"] in (
                one_cost,
                other_cost,
            )
            if len(left) + len(right) < 4 and not is_contrived:
                yield [*left, *right, *(a * b for a in left for b in right)], one_cost + other_cost

    def _best_break(self, x: Regressor, other: Term) -> Term:
        """The step at which the other's slopes change most."""
        values, steps = self.scorer.values, [x.step(x.between[place]) for place in x.places(KNOTS)]
        slopes, above = other.on(values), np.hstack([step.on(values) for step in steps])
        above -= above.mean(axis=0)
        signal = (slopes - slopes.mean(axis=0)).T * (self.scorer.residual * self.scorer.scale)
        gains = np.sum((signal @ above) ** 2, axis=0) / (np.sum(above**2, axis=0) + 1e-300)
        return steps[int(gains.argmax())]

    def _best_corner(self, chosen: list[Regressor]) -> Term:
        """The product of steps that gains most, by moving one variable's cut at a time."""
        options = [
            [x.step(x.between[p], above) for p in x.places(CORNER_CUTS) for above in (True, False)]
            if x.is_measured
            else [x.line()]
            for x in chosen
        ]
        corners = list(product(*(sides[len(sides) // 4 * 2 :][:2] for sides in options)))
        if any(x.is_factor and len(x.levels) > 2 for x in chosen):
            return reduce(mul, corners[0])
        for j, sides in enumerate(options):
            steps = corners[self.scorer.best([reduce(mul, corner) for corner in corners])]
            corners = [(*steps[:j], side, *steps[j + 1 :]) for side in sides]
        return self._best([reduce(mul, corner) for corner in corners])
