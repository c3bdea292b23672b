"""Average partial effects on the outcome's own scale, before and after a repair."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from misspec.diagnosis.terms.proposals import MOST_PRODUCT_COLUMNS, curves, products
from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.terms.score_test import ScoreTest, TermScorer
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import orthonormalize, scale_rows
from misspec.repairs.candidates import Scale
from misspec.repairs.contrasts import Contrasts
from misspec.repairs.fits import CandidateFit
from misspec.repairs.problem import DESIGN
from misspec.structure.related import with_related_rows

# Rows are moved in tables of this many cells, of which so many are kept.
TABLE_CELLS, KEPT_TABLES = 10_000_000, 4
# A term joins the wider model if it could move an effect by this many standard errors, or if its
# chi-square exceeds its columns by this much.
COULD_MOVE, PREDICTS = 0.4, 7
ROWS_PER_COLUMN, MOST_COLUMNS = 8, 60
# By its chi-square alone, it must exceed its columns by this much.
DOUBTED_GAIN, ROWS_PER_TERM, MOST_TERMS = 2.0, 25, 12
JACKKNIFE_GROUPS = 40
# A correction may add this share of the effect's own standard error, and the second number more for
# each unit of its chi-square. Between these t-statistics it comes to count in full.
MODEST_NOISE, CLEAR_CORRECTION = (0.45, 0.2), (2.0, 2.5)
# A doubt is a term, and the variables whose own effects are estimated without it.
Doubt = tuple[Term, tuple[str, ...]]


@dataclass(frozen=True)
class Estimate:
    """Contrasts × rows: each averaged row's own effect, and every row's part in the error."""

    by_row: Floats
    average: Floats
    error: Floats
    degrees: float
    # Under a working regression, the average's error is `weights @ residual` and that of averaging.
    weights: Floats | None = None


class EffectFinder:
    """A model with several outputs, such as categories, has an effect on each."""

    def __init__(self, final: CandidateFit) -> None:
        problem, self.final, self.sample = final.fitter.problem, final, final.fitter.sample
        self.outputs: list[str] = final.model.effect_labels
        fit = Fit(
            self.sample, final.model.moments(final.theta), {}, final.model.about, final.model.traits
        )
        # The intervals allow for related rows as the test does, under its most cautious reading.
        fit = with_related_rows(fit)
        readings = [fit.related, *(reading.fit for reading in fit.structure.readings)]
        self.dependence = readings[-1].sample.dependence
        found = Contrasts(final)
        self.some, self.table, self.contrasts = found.some, found.table, found.all
        self.withheld = found.withheld
        masses = [found.weights * contrast.rows for contrast in self.contrasts]
        self.masses = np.reshape([mass / mass.sum() for mass in masses], (-1, len(self.table)))
        cells = 2 * len(self.table) * (problem.values[DESIGN].shape[1] + len(self.table.columns))
        self._group_size = size = max(TABLE_CELLS // cells, 1)
        self._moved_group = lru_cache(KEPT_TABLES)(
            lambda group: found.moved(self.contrasts[group * size :][:size])
        )

    def interval(self, after: Estimate, names: list[str]) -> tuple[Floats, Floats, Floats]:
        """The estimate under a flexible mean, and an interval's ends.

        The interval holds the repaired model's own one, and that of a wider model. The search
        may have missed a term, or kept a rough one, and the wider model has those that matter.
        """
        final = self.final
        scale = final.candidate.scale
        if scale.is_logged:
            # A logged outcome gives the mean only under even noise, so the mean itself is modelled.
            scale = Scale("poisson" if final.model.effects else "gamma")
        candidate = replace(final.candidate, scale=scale)
        doubts = self._doubts(after, names) if self.contrasts else []
        # A term that is there for another variable's sake would only add noise to its own slope.
        by_terms: dict[tuple[Term, ...], list[int]] = {}
        for place, contrast in enumerate(self.contrasts):
            terms = tuple(term for term, apart in doubts if contrast.name not in apart)
            by_terms.setdefault(terms, []).append(place)
        centres, errors = np.array([after.average] * 2), np.array([after.error] * 2)
        count = max(len(self.outputs), 1)
        for terms, places in by_terms.items():
            if (wider := final.fitter.fit(candidate, list(terms))).converged:
                estimate = self.estimate(wider, places)
                own = np.add.outer(count * np.array(places), range(count)).ravel()
                centres[1, own], errors[1, own] = estimate.average, estimate.error
        centres[1], errors[1] = _regularised(centres, errors)
        half = stdtrit(after.degrees, 0.975) * errors
        return centres[1], np.nanmin(centres - half, axis=0), np.nanmax(centres + half, axis=0)

    def estimate(self, fitted: CandidateFit, places: Sequence[int] | None = None) -> Estimate:
        """Estimate the contrasts at these places, or all."""
        if not (places := list(places or range(len(self.contrasts)))):
            return Estimate(self.masses, np.empty(0), np.empty(0), 1)
        return (self._by_sandwich if fitted.working else self._by_jackknife)(fitted, places)

    def _by_jackknife(self, fitted: CandidateFit, places: list[int]) -> Estimate:
        """A delete-a-group jackknife, which any model can give."""
        model, rows = fitted.model, len(self.table)
        offset = 0.0 if model.offset is None else model.offset[self.some]
        folds = fitted.fitter.folds_of(JACKKNIFE_GROUPS)
        thetas = [fitted.theta, *model.thetas_without(fitted.theta, folds)]
        by_row, averages = [], []
        for place in places:
            low, high = self._ends(fitted, place)
            ends = ([model.effect_scale(t, end, offset) for t in thetas] for end in (high, low))
            changes = np.subtract(*map(np.array, ends)).reshape(len(thetas), rows, -1)
            changes /= np.reshape(self.contrasts[place].width, (-1, 1))
            by_row += list(changes[0].T)
            averages += list((self.masses[place] @ changes).T)
        average, others = np.array(averages)[:, 0], np.array(averages)[:, 1:]
        error = np.sqrt((len(folds) - 1) * others.var(axis=1))
        degrees = min(JACKKNIFE_GROUPS, self.dependence.n_units) - 1
        return Estimate(np.array(by_row), average, error, degrees)

    def _by_sandwich(self, fitted: CandidateFit, places: list[int]) -> Estimate:
        """The delta method on the working regression, which is faster. The offset and the fixed
        effects stay as they are."""
        working, sample, dependence = fitted.working, self.sample, self.dependence
        rest = (fitted.index - fitted.matrix @ fitted.theta)[self.some]
        found = [self._difference(fitted, place, rest) for place in places]
        by_row, gradient = map(np.array, zip(*found, strict=True))
        average, mean = np.vecdot(by_row, self.masses[places]), fitted.mean_at(fitted.index)
        mass, outcome, moments = fitted.fitter.weights, fitted.fitter.outcome, working.moments
        # With a smearing factor or absorbed effects, the means are tied to the outcomes' total.
        has_effects = fitted.model.effects and not fitted.model.traits.is_linear
        is_tied = fitted.candidate.scale.is_logged or has_effects
        share = mass / (mass @ mean) if is_tied else np.zeros(len(sample))
        gradient -= np.outer(average, (share * mean) @ fitted.matrix)
        demeaning = replace(moments, gradient=moments.gradient[:, :0]).projection(working.factor)
        columns = demeaning.of_direction(scale_rows(fitted.matrix, working.root))
        basis, transform = orthonormalize(columns)
        weights, spare = gradient @ transform @ basis.T, max(len(sample) - len(fitted.theta), 1)
        residual, factor = dependence.corrected(working.residual, working.projection, spare)
        terms = weights * residual + np.outer(average, share * (outcome - mean))
        # As with Stata's margins, the user's own model is averaged over these very rows.
        if (
            fitted.layout.terms
            or fitted.candidate != fitted.fitter.space.start
            or len(self.table) < len(sample)
        ):
            terms[:, self.some] += (by_row - average[:, None]) * self.masses[places]
        shown = factor * dependence.variance_of_sums(terms)
        # A sandwich that rests on a few rows is often far too small. So it may not fall much below
        # what even noise would give.
        even = weights**2 @ mass * (working.residual @ working.residual) / mass.sum()
        error = np.sqrt(np.maximum(shown, (shown + even) / 2))
        return Estimate(by_row, average, error, min(dependence.degrees, spare), weights)

    def _difference(self, fitted: CandidateFit, place: int, rest: Floats) -> tuple[Floats, Floats]:
        """Each row's effect, and the gradient of their average in θ."""
        width, ends = self.contrasts[place].width, self._ends(fitted, place)
        index = ends @ fitted.theta + rest
        mean = fitted.mean_at(index)
        link = fitted.model.distribution.link
        slope = mean if fitted.candidate.scale.is_logged else link.inverse_deriv(index)
        mass = self.masses[place] / width
        low, high = ((s * mass) @ end for s, end in zip(slope, ends, strict=True))
        return (mean[1] - mean[0]) / width, high - low

    def _ends(self, fitted: CandidateFit, place: int) -> Floats:
        """The fit's matrix at the contrast's low end, and at its high one."""
        (group, within), rows = divmod(place, self._group_size), len(self.table)
        own = slice(2 * rows * within, 2 * rows * (within + 1))
        values = {name: column[own] for name, column in self._moved_group(group).items()}
        return fitted.layout.on(values).reshape(2, rows, -1)

    def _doubts(self, after: Estimate, names: list[str]) -> list[Doubt]:
        """The terms of the wider model."""
        if after.weights is None:
            return self._predictive(names)
        scorer, found = next(self.final.scorers()), []
        lengths = np.linalg.norm(after.weights, axis=1) + 1e-300
        for term, own in self._flexible(names):
            if not (test := scorer.test([term])).terms:
                continue
            # Without the term, an effect is off by this many standard errors for each of its own.
            pull = np.linalg.norm(after.weights @ test.columns.T @ test.transform, axis=1)
            others = [contrast.name not in own for contrast in self.contrasts]
            width = test.transform.shape[1]
            gain = self._gain(scorer, test) + width
            # Chance alone gives some pull, which is taken off.
            pull = (pull / lengths)[others].max(initial=0) ** 2 - 2 * width / len(self.sample)
            reach = np.sqrt(max(pull, 0)) * (2 + np.sqrt(gain))
            if (doubt := max(reach / COULD_MOVE, (gain - width) / PREDICTS)) > 1:
                found.append((doubt, width, (term, () if gain - width > PREDICTS else own)))
        outcome = self.final.fitter.outcome
        events = min(np.sum(outcome > outcome.min()), np.sum(outcome < outcome.max()))
        room = min(events / ROWS_PER_COLUMN, MOST_COLUMNS)
        chosen: list[Doubt] = []
        for _, width, doubted in sorted(found, key=lambda entry: -entry[0]):
            if width <= room:
                room, chosen = room - width, [*chosen, doubted]
        return chosen

    def _predictive(self, names: list[str]) -> list[Doubt]:
        """Where no term's pull on the effects is known, its chi-square alone decides."""
        terms = [term for term, _ in self._flexible(names, ("square", "product"))]
        gains = [[self._gain(s, s.test([term])) for term in terms] for s in self.final.scorers()]
        found = sorted(zip(np.max(gains, axis=0), terms, strict=True), key=lambda entry: -entry[0])
        most = min(len(self.sample) // ROWS_PER_TERM // self.final.n_scorers, MOST_TERMS)
        return [(term, ()) for gain, term in found[:most] if gain > DOUBTED_GAIN]

    def _gain(self, scorer: TermScorer, test: ScoreTest) -> float:
        """The smaller of the plain and the robust chi-square, less its degrees of freedom."""
        return min(test.gain, scorer.robust_gain(test, self.dependence)) - len(test.scores)

    def _flexible(
        self, names: list[str], kinds: tuple[str, ...] = ("square", "spline", "product")
    ) -> Iterator[Doubt]:
        forms = {name: self.final.fitter.space.form(self.final.candidate, name) for name in names}
        degrees = [int(np.clip(len(self.sample) ** 0.36, 3, 12))]
        own = (p for item in forms.items() for p in curves(*item, spline_degrees=degrees))
        for proposal in (*own, *products(forms, MOST_PRODUCT_COLUMNS)):
            if proposal.kind in kinds:
                yield proposal.terms[-1], proposal.names


def _regularised(centres: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Each has the model's own value, and the wider model's. The wider one's slope can rest on a
    few heavy rows. So its correction is shrunk, as a ridge on its added terms would shrink it,
    until its noise is modest. A correction that is clear of its noise stays."""
    correction = np.nan_to_num(centres[1] - centres[0])
    noise = np.sqrt(np.nan_to_num(errors[1] ** 2 - errors[0] ** 2).clip(min=0)) + 1e-300
    t = np.minimum(np.abs(correction), 10 * noise) / noise
    modest = (MODEST_NOISE[0] + MODEST_NOISE[1] * t**2) * errors[0]
    share = np.maximum(np.minimum(modest, noise) / noise, np.interp(t, CLEAR_CORRECTION, (0, 1)))
    error = np.fmin(errors[1], np.hypot(errors[0], share * noise))
    return centres[0] + share * correction, error
