"""Linear, instrumented and Poisson models with absorbed fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from misspec.doubts import Caution, Doubt
from misspec.errors import InputError, listing
from misspec.models.base import Model, Restated
from misspec.models.design import Design
from misspec.models.fit import Moments, Traits
from misspec.models.instrumental import check_identified
from misspec.models.irls import Smoother, solve
from misspec.models.noise import scaled_outcome
from misspec.models.regression import IndexModel, Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import ALL_ROWS, Flags, Floats, Ints, Rows, evenly_spaced, recode, take
from misspec.numerics.effects import Effects
from misspec.numerics.least_squares import long_least_squares
from misspec.numerics.projection import orthonormalize, scale_rows

STRICT_EXOGENEITY = (
    "the errors have mean zero given the fixed effects and the {} of all rows that share "
    "them (strict exogeneity)"
)
# A regressor with this share of its values among the outcome's is the outcome's lag.
LAG_SHARE = 0.3


def build(regression: Regression, options: ModelOptions) -> Model:
    is_count = options.family == "poisson"
    if options not in (ModelOptions(), ModelOptions(family="poisson")):
        raise InputError(
            "`absorb` needs family 'gaussian', 'poisson' or 'logit', without a penalty. In other "
            "models the effects of small groups bias every estimate. Add (1 | group), or C(group)."
        )
    if is_count:
        from misspec.models.glm import check_outcome

        check_outcome("poisson", regression)
    return _absorbing(regression, is_count)


def _absorbing(regression: Regression, is_count: bool) -> "_Absorbed":
    assert regression.effects is not None
    outcome = regression.outcome
    rows, notes = _informative_rows(regression.effects, outcome if is_count else None)
    sample = regression.sample if rows is ALL_ROWS else regression.sample.take(rows)
    sample = replace(sample, n_dropped=sample.n_dropped + len(outcome) - len(sample))
    factors = take(regression.effects, rows)
    effects = _effects(factors, sample.root_weights)
    design, within, lost = _varying(regression.design, rows, effects)
    if lost:
        notes.append(f"The fixed effects absorb {listing(lost)}.")
    how = "Poisson" if is_count else "gaussian" if regression.instruments is None else "2SLS"
    about = regression.about(f"{how}, absorbing {', '.join(regression.absorbed)}")
    about = replace(about, notes=tuple(notes))
    parts = sample, about, design, outcome[rows], take(regression.offset, rows), factors
    if is_count:
        return AbsorbedPoisson(*parts, effects=effects)
    instruments = regression.instruments and _varying(regression.instruments, rows, effects)[0]
    return AbsorbedLinear(*parts, within, instruments, effects=effects)


def _informative_rows(factors: Ints, counts: Floats | None) -> tuple[Rows, list[str]]:
    """A level with one row, or with no count above zero, is fitted exactly."""
    kept: Flags = np.ones(len(factors), dtype=bool)
    while True:
        before = kept.copy()
        for codes in factors.T:
            useful = np.bincount(codes, kept) > 1
            if counts is not None:
                useful &= np.bincount(codes, counts * kept) > 0
            kept &= useful[codes]
        if (kept == before).all():
            break
    if kept.all():
        return ALL_ROWS, []
    if not kept.any():
        raise InputError("Every row has a fixed effect of its own, so nothing is left to test.")
    why = "alone in their level"
    if counts is not None:
        why += ", or in a level whose counts are all zero"
    return np.flatnonzero(kept), [f"Rows were dropped that are {why}: {np.sum(~kept):,} in all."]


def _effects(factors: Ints, root: Floats | None) -> Effects:
    codes = sorted(map(recode, factors.T), key=lambda codes: -codes.max())
    return Effects(codes, np.ones(len(factors)) if root is None else root)


def _varying(design: Design, rows: Rows, effects: Effects) -> tuple[Design, Floats, list[str]]:
    """The columns that the effects leave; those, weighted and demeaned; and the others' names."""
    matrix = take(design.matrix, rows)
    within = effects.outside(scale_rows(matrix, effects.root), in_place=True)
    kept = np.asarray(within.any(axis=0))
    names = np.array(design.names)
    lost = [str(names[j]) for j in np.flatnonzero(~kept) if np.ptp(matrix[:, j]) > 0]
    # Usually only the intercept goes, and the rest needs no copy.
    columns = slice(1, None) if kept[1:].all() and not kept[0] else kept
    return Design(matrix.T[columns].T, names[kept].tolist()), within.T[columns].T, lost


@dataclass(frozen=True)
class _Absorbed(IndexModel):
    """The index leaves the effects out: each has seen its own few outcomes."""

    effects: Effects = field(kw_only=True)
    factors: Ints

    has_own_intercept = True

    @property
    def absorbed_factors(self) -> list[Ints]:
        return list(self.factors.T)

    @property
    def null(self) -> str:
        return STRICT_EXOGENEITY.format(
            "instruments" if self.traits.is_instrumented else "covariates"
        )

    def check(self, moments: Moments) -> Sequence[Caution]:
        outcomes = np.unique(self.outcome)
        for variable in (
            self.sample.covariates.variables if len(outcomes) > 0.5 * len(self.outcome) else ()
        ):
            some = np.unique(variable.values[evenly_spaced(len(self.outcome), 500)])
            is_lag = np.mean(
                outcomes[np.searchsorted(outcomes, some).clip(max=len(outcomes) - 1)] == some
            )
            is_measured = variable.levels is None and len(some) > 10 and np.any(some % 1)
            if is_measured and is_lag > LAG_SHARE:
                # Nickell's bias moves a score by about the root of the units over the periods.
                is_short = (self.factors.max() + 1) ** 2 > len(self.outcome)
                cause = (
                    f"{variable.name!r} looks like a lag of the outcome, which breaks strict "
                    "exogeneity. In a short panel the test can reject for that alone."
                )
                remedy = "Test the differences, with earlier lags as instruments."
                return [Doubt(cause, remedy, "rejection" if is_short else "narrow rejection")]
        return []


@dataclass(frozen=True)
class AbsorbedLinear(_Absorbed):
    within: Floats = field(repr=False)
    instruments: Design | None = None

    @property
    def traits(self) -> Traits:
        if self.instruments is None:
            return Traits(is_linear=True, law="normal")
        return Traits(is_linear=True, is_instrumented=True)

    def with_design(self, design: Design) -> Self:
        design, within, _ = _varying(design, ALL_ROWS, self.effects)
        return replace(super().with_design(design), within=within)

    def linear_predictor(self, theta: Floats) -> Floats:
        return self.outcome - self.moments(theta).residual

    def _demeaned(self, rows: Rows) -> tuple[Effects, Floats, Floats | None]:
        """The effects on these rows, and the regressors and instruments without them."""
        effects, within = self.effects, self.within
        if rows is not ALL_ROWS:
            effects = _effects(self.factors[rows], effects.root[rows])
            within = effects.outside(scale_rows(self.design.matrix[rows], effects.root))
        if self.instruments is None:
            return effects, within, None
        instruments = effects.outside(scale_rows(self.instruments.matrix[rows], effects.root))
        return effects, within, orthonormalize(instruments)[0]

    def estimate(self, rows: Rows) -> Floats:
        effects, within, instruments = self._demeaned(rows)
        outcome = effects.remove(self.outcome_less_offset[rows] * effects.root)
        if instruments is None and (theta := long_least_squares(within, outcome, None)) is not None:
            return theta
        basis, transform = orthonormalize(within)
        if instruments is None:
            return transform @ (basis.T @ outcome)
        return transform @ np.linalg.lstsq(instruments.T @ basis, instruments.T @ outcome)[0]

    def _estimating_parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        effects, within, instruments = self._demeaned(ALL_ROWS)
        basis = orthonormalize(within)[0] if instruments is None else instruments
        return self.moments(theta).residual * effects.root, within, basis

    def moments(self, theta: Floats) -> Moments:
        index, root = self.design.index(theta), self.effects.root
        outcome = self.outcome_less_offset
        residual = self.effects.remove((outcome - index) * root) / root
        instruments = None if self.instruments is None else self.instruments.matrix
        if instruments is not None:
            within = self.effects.outside(scale_rows(instruments, root))
            index = instruments @ np.linalg.lstsq(within, self.within @ theta)[0]
        return Moments(
            outcome, residual, self.design.matrix, instruments, index, effects=self.factors
        )

    def check(self, moments: Moments) -> Sequence[Caution]:
        _, within, instruments = self._demeaned(ALL_ROWS)
        if instruments is not None:
            check_identified(orthonormalize(within)[0], instruments)
        return super().check(moments)


@dataclass(frozen=True)
class AbsorbedPoisson(_Absorbed):
    @property
    def distribution(self) -> Any:
        from statsmodels.genmod.families import Poisson

        return Poisson()

    traits = Traits(is_unbounded=True, law="poisson")

    def as_formula(self) -> Restated:
        return Restated(self, ModelOptions(family="poisson"))

    def with_design(self, design: Design) -> Self:
        return super().with_design(_varying(design, ALL_ROWS, self.effects)[0])

    def with_outcome(self, outcome: Floats) -> Any:
        """Another outcome may leave other levels without a count."""
        regression = Regression(self.sample, "", self.design, outcome[:, None], "", self.offset)
        model = _absorbing(replace(regression, effects=self.factors), is_count=True)
        return replace(model, about=self.about)

    def _solve(self, rows: Rows, matrix: Floats, offset: Floats | float) -> Floats:
        root = take(self.sample.root_weights, rows)
        smooth = _beside_effects(_effects(self.factors[rows], None).factors, matrix)
        weights = 1.0 if root is None else root**2
        solution = solve(self.distribution, self.outcome[rows], smooth, weights, offset)
        if not solution.converged:
            raise InputError(
                "The fit did not converge. Look for terms that predict zero counts perfectly."
            )
        return solution.index

    def _fitted(self, rows: Rows) -> tuple[Floats, Floats]:
        """θ, and the linear predictor."""
        offset, matrix = 0.0 if self.offset is None else self.offset[rows], self.design.matrix[rows]
        whole = self._solve(rows, matrix, offset)
        effects = _effects(self.factors[rows], None)
        basis, transform = orthonormalize(effects.outside(matrix))
        return transform @ (basis.T @ effects.remove(whole - offset)), whole

    @cached_property
    def _on_all_rows(self) -> tuple[Floats, Floats]:
        """The effects take many steps to find, so they are kept."""
        return self._fitted(ALL_ROWS)

    def estimate(self, rows: Rows) -> Floats:
        return (self._on_all_rows if rows is ALL_ROWS else self._fitted(rows))[0]

    def linear_predictor(self, theta: Floats) -> Floats:
        if np.array_equal(theta, self._on_all_rows[0]):
            return self._on_all_rows[1]
        return self._solve(ALL_ROWS, self.design.matrix[:, :0], super().linear_predictor(theta))

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        fitted = np.exp(self.linear_predictor(theta))
        return scaled_outcome(self.outcome, fitted, fitted * np.exp(shift), ranks)

    def moments(self, theta: Floats) -> Moments:
        index, mean = super().linear_predictor(theta), np.exp(self.linear_predictor(theta))
        return Moments(
            self.outcome,
            self.outcome - mean,
            scale_rows(self.design.matrix, mean),
            index=index,
            slope=mean,
            variance=np.maximum(mean, np.finfo(float).tiny),
            effects=self.factors,
        )


def _beside_effects(factors: list[Ints], matrix: Floats) -> Smoother:
    def smooth(target: Floats, weights: Floats) -> Floats:
        effects = Effects(factors, np.sqrt(weights))
        left = effects.remove(target * effects.root)
        basis = orthonormalize(effects.outside(scale_rows(matrix, effects.root)))[0]
        return target - (left - basis @ (basis.T @ left)) / effects.root

    return smooth
