"""The conditional logit: each set's cases are a draw from its rows, given how many there are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from misspec.errors import InputError, listing
from misspec.models.base import Restated
from misspec.models.design import Design
from misspec.models.fit import Equation, Moments, Traits
from misspec.models.glm import check_outcome
from misspec.models.regression import Regression
from misspec.models.system import LikelihoodModel
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats, Ints, recode, take
from misspec.numerics.effects import Effects
from misspec.numerics.projection import orthonormalize, scale_rows

# The recursion holds a number for each row and each possible count of its set's rarer outcome.
MOST_CELLS = 30_000_000
TILTING_STEPS, STEP = 30, 1e-4


def build(regression: Regression) -> "ConditionalLogit":
    assert regression.effects is not None
    check_outcome("logit", regression)
    if regression.effects.shape[1] > 1 or (regression.outcome % 1).any():
        raise InputError(
            "A conditional logit needs a 0/1 outcome, and absorbs one factor. Add others as C(g)."
        )
    sets, weights = regression.effects[:, 0], regression.sample.weights
    sizes, cases = np.bincount(sets), np.bincount(sets, regression.outcome)
    if weights is not None and not np.allclose((np.bincount(sets, weights) / sizes)[sets], weights):
        raise InputError("In a conditional logit, a set's rows must all have the same weight.")
    if sizes @ (rarer := np.minimum(cases, sizes - cases)) > MOST_CELLS:
        raise InputError("These sets are too large for a conditional logit. Write C(set) instead.")
    rows, notes = np.flatnonzero(rarer[sets] > 0), []
    if not len(rows):
        raise InputError("No set has both a case and a control, so nothing is left to test.")
    if lost := len(sets) - len(rows):
        notes.append(f"Rows were dropped whose set has one outcome only: {lost:,} in all.")
    sample = regression.sample.take(rows)
    design = Design(regression.design.raw[rows], regression.design.names)
    about = regression.about(f"conditional logit, within {regression.absorbed[0]}")
    parts = design, regression.outcome[rows], take(regression.offset, rows), recode(sets[rows])
    model = ConditionalLogit(replace(sample, n_dropped=sample.n_dropped + lost), about, *parts)
    if matched := [n for n in design.without_constant()[1] if n not in model.names]:
        notes.append(f"The sets absorb {listing(matched)}.")
    return replace(model, about=replace(about, notes=tuple(notes)))


@dataclass(frozen=True)
class ConditionalLogit(LikelihoodModel):
    sets: Ints

    traits = Traits(has_several_residuals=True)
    null = "within each set, the log odds of being a case differ as the model's index does"
    measure = "the probability of being its set's case", True
    effects_on = "the log odds"

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family="logit"))

    @property
    def absorbed_factors(self) -> list[Ints]:
        return [self.sets]

    @cached_property
    def _within(self) -> tuple[Floats, Ints]:
        """The columns that vary within sets, centred there, and their places in the design."""
        within = Effects([self.sets], np.ones(len(self.sets))).outside(self.design.matrix)
        places = np.flatnonzero(within.any(axis=0))
        return within[:, places], places

    @cached_property
    def names(self) -> list[str]:
        return [self.design.names[j] for j in self._within[1]]

    @cached_property
    def _alike(self) -> list[tuple[Ints, int]]:
        """The rows of sets of one size and number of cases, as size × sets; and that number."""
        sizes, cases = np.bincount(self.sets), np.bincount(self.sets, self.outcome).astype(int)
        kind = (sizes * (sizes.max() + 1) + cases)[self.sets]
        order = np.lexsort((self.sets, kind))
        parts = np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)
        return [(p.reshape(-1, sizes[self.sets[p[0]]]).T, cases[self.sets[p[0]]]) for p in parts]

    @property
    def _has_single_cases(self) -> bool:
        """Or single controls."""
        return all(min(cases, len(rows) - cases) == 1 for rows, cases in self._alike)

    def _index(self, theta: Floats) -> Floats:
        return self._within[0] @ theta + (0.0 if self.offset is None else self.offset)

    def _conditioned(self, index: Floats) -> tuple[Floats, Floats]:
        """Each row's chance of being a case, and its share of minus twice the log likelihood."""
        chance, loss = np.empty(len(index)), np.empty(len(index))
        for rows, cases in self._alike:
            is_flipped = 2 * cases > len(rows)
            sign, count = (-1, len(rows) - cases) if is_flipped else (1, cases)
            tilted = _tilted(sign * index[rows], count)
            own, total = _inclusion(expit(tilted), count)
            chance[rows] = 1 - own if is_flipped else own
            heights = log_expit(sign * (2 * self.outcome[rows] - 1) * tilted).sum(axis=0)
            loss[rows] = 2 * (np.log(total) - heights) / len(rows)
        return chance, loss

    def loss(self, theta: Floats) -> Floats:
        return self._conditioned(self._index(theta))[1]

    def log_likelihood(self, theta: Floats) -> float:
        return float(self.weights @ self.loss(theta) / -2)

    def first_guess(self) -> Floats:
        return np.zeros(len(self.names))

    def _parts(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The chances; a basis of the columns, and its transform; and the chances' slopes on it."""
        index, (basis, transform) = self._index(theta), orthonormalize(self._within[0])
        chance, steps = self._conditioned(index)[0], STEP / np.abs(basis).max(axis=0, initial=0)
        if self._has_single_cases:
            root = np.sqrt(self._variance(chance))
            return (
                chance,
                basis,
                transform,
                scale_rows(Effects([self.sets], root).remove(scale_rows(basis, root)), root),
            )
        above, below = (
            np.array([self._conditioned(index + s * c)[0] for c in (basis * steps).T])
            for s in (1, -1)
        )
        return chance, basis, transform, (above - below).reshape(-1, len(index)).T / (2 * steps)

    def _variance(self, chance: Floats) -> Floats:
        """v, with a set's covariance diag(v) - vvᵀ/Σv. That is exact with one case or one control,
        and otherwise Hájek's approximation."""
        sizes, cases = (np.bincount(self.sets, v)[self.sets] for v in (None, self.outcome))
        several = chance * (1 - chance) * sizes / (sizes - 1)
        return np.select([cases == 1, cases == sizes - 1], [chance, 1 - chance], several).clip(
            min=1e-12
        )

    def _step(self, parts: tuple[Floats, ...], weights: Floats) -> tuple[Floats, float]:
        chance, basis, transform, slopes = parts
        score, information = (
            (weights * (self.outcome - chance)) @ basis,
            scale_rows(basis, weights).T @ slopes,
        )
        if not np.isfinite(information).all():
            return np.zeros(len(transform)), np.nan
        step = np.linalg.lstsq(information, score, rcond=1e-10)[0]
        return transform @ step, float(score @ step)

    def scoring_step(self, theta: Floats) -> tuple[Floats, float]:
        return self._step(self._parts(theta), self.weights)

    def thetas_without(self, theta: Floats, folds: list[Ints]) -> Iterator[Floats]:
        parts = self._parts(theta)
        for held in folds:
            yield (
                theta
                + self._step(parts, self.weights * ~np.isin(np.arange(len(self.sets)), held))[0]
            )

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        chance, basis, _, slopes = self._parts(theta)
        variance = self._variance(chance)
        if np.abs(self.outcome - chance).max() < 1e-4:
            raise InputError("The model picks out every case: that is complete separation.")
        # The index keeps what a set's rows share, so that it is a function of the covariates.
        index = self.effect_scale(
            theta, self.design.matrix, 0.0 if self.offset is None else self.offset
        )
        instruments = None if self._has_single_cases else scale_rows(basis, variance)
        parts = self.outcome, self.outcome - chance, slopes, instruments, index, variance, variance
        return [(Equation(), Moments(*parts, effects=self.sets[:, None]))]

    def effect_scale(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        return matrix[:, self._within[1]] @ theta + offset

    def predict(self, theta: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """The odds, over those of a row with the average index."""
        return np.exp(
            self.effect_scale(theta, matrix, offset)
            - self.effect_scale(theta, self.design.raw, 0).mean()
        )

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """Row by row, given the cases that the set still lacks."""
        index, drawn = self._index(theta) + shift, np.empty(len(ranks))
        for rows, cases in self._alike:
            chances = expit(_tilted(index[rows], cases))
            later, sets = _counts(chances[::-1], cases)[::-1], np.arange(rows.shape[1])
            left = np.full(len(sets), cases)
            for j, own in enumerate(rows):
                chance = (
                    (left > 0) * chances[j] * later[j + 1, left - 1, sets] / later[j, left, sets]
                )
                drawn[own] = ranks[own] < chance
                left = left - drawn[own].astype(int)
        return drawn

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        return self.with_outcome(self.draw_outcome(theta, rng.random(len(self.sets)), shift))


def _tilted(index: Floats, count: int) -> Floats:
    """Each set's index, moved so that independent rows would have about `count` cases. That changes
    no conditional chance, and keeps the recursion from underflow."""
    index = index - np.sort(index, axis=0)[-count - 1 :][:2].mean(axis=0)
    for _ in range(TILTING_STEPS):
        excess = (chances := expit(index)).sum(axis=0) - count
        if not np.abs(excess).max() > 0.5:
            break
        index = index - (excess / (np.sum(chances * (1 - chances), axis=0) + 0.1)).clip(-1, 1)
    return index


def _counts(chances: Floats, most: int) -> Floats:
    """The chance that the first j rows hold k cases, as j × k × sets."""
    counts = np.zeros((len(chances) + 1, most + 1, chances.shape[1]))
    counts[0, 0] = 1
    for j, chance in enumerate(chances):
        counts[j + 1] = counts[j] * (1 - chance)
        counts[j + 1, 1:] += counts[j, :-1] * chance
    return counts


def _inclusion(chances: Floats, count: int) -> tuple[Floats, Floats]:
    """Each row's chance given that its set has so many cases, and the chance of that."""
    earlier, later = _counts(chances, count), _counts(chances[::-1], count)[::-1]
    others = np.einsum("jks,jks->js", earlier[:-1, :count], later[1:, count - 1 :: -1])
    return chances * others / earlier[-1, count], earlier[-1, count]
