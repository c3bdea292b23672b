"""A fitted model as plain arrays, which is all that a test sees of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from misspec.dependence.base import Dependence
from misspec.dependence.correlation import Correlation
from misspec.dependence.hints import Hints
from misspec.dependence.places import Places
from misspec.dependence.sites import Sites
from misspec.doubts import Caution, Doubt
from misspec.formula_code import quoted
from misspec.models.covariates import Covariates, Variable
from misspec.models.implied import Implied
from misspec.numerics.arrays import ALL_ROWS, Floats, Gathered, Ints, Rows, evenly_spaced, take
from misspec.numerics.projection import (
    BLOCK_ROWS,
    LONG_ROWS,
    PartialProjection,
    Projection,
    scale_rows,
    transform_of,
)


@dataclass(frozen=True)
class Sample:
    """The rows in use. `row` is each one's position in the user's data, from 0."""

    row: Ints
    covariates: Covariates
    dependence: Dependence
    weights: Floats | None = None
    n_dropped: int = 0
    # This covariate is time.
    time: str | None = None
    # Wide data add the covariates that were not selected, each as its square less its line.
    outer: tuple[Variable, ...] = ()
    implied: tuple[Implied, ...] = ()
    # Unless the dependence `is_spatial`, these were only guessed from the table's names.
    places: Places | None = None
    hints: Hints = field(default_factory=Hints)
    # The user knows that no rows are related, beyond those that were declared so.
    is_independent: bool = False

    def __len__(self) -> int:
        return len(self.row)

    @property
    def nearest_sites(self) -> Sites | None:
        """None unless there is a map that the dependence does not allow for."""
        if self.dependence.is_spatial or not self.dependence.has_plain_units:
            return None
        if self.places is None:
            return self.hints.sites
        return Sites.of(self.places, self.row, self.dependence.unit)

    @cached_property
    def has_counts(self) -> bool:
        """Whether a row of the table stands for several."""
        is_in_order = (self.row[1:] > self.row[:-1]).all()
        return not is_in_order and len(np.unique(self.row)) < len(self.row)

    @cached_property
    def series(self) -> dict[str, Floats]:
        """The numeric covariates, but for time itself."""
        numeric = (v for v in self.covariates.variables if v.levels is None)
        return {v.name: v.values for v in numeric if v.name != self.time}

    @property
    def root_weights(self) -> Floats | None:
        return None if self.weights is None else np.sqrt(self.weights / self.weights.mean())

    def take(self, rows: Rows) -> Self:
        return replace(
            self,
            row=self.row[rows],
            covariates=self.covariates.take(rows),
            weights=take(self.weights, rows),
            outer=Covariates(self.outer).take(rows).variables,
            implied=tuple(condition.take(rows) for condition in self.implied),
            places=self.places and self.places.take(rows),
            dependence=self.dependence.take(rows),
            hints=self.hints.take(rows),
        )


@dataclass(frozen=True)
class Moments:
    """A model at one θ. The null hypothesis is E[residual | covariates] = 0."""

    outcome: Floats
    residual: Floats
    # Only its column span matters, so any sign or basis will do.
    gradient: Floats
    # These functions of the covariates are needed when the gradient also depends on the errors.
    instruments: Floats | None = None
    # The rest are optional, and serve power: the linear index, d(mean)/d(index), and the
    # residual's working variance.
    index: Floats | None = None
    slope: Floats | None = None
    variance: Floats | None = None
    # This is P(outcome = 1), when the null hypothesis fixes the whole law of a 0/1 outcome.
    probability: Floats | None = None
    # For a quantile, each row has this term in an estimate of the outcome's density there.
    density: Floats | None = None
    # These are codes, as rows × factors. An effect's gradient is `slope` on its level's rows.
    effects: Ints | None = None
    # One equation of several is partial, and its gradient is scaled to a whole information of I.
    is_partial: bool = False
    # Where `outcome` is only an event, or the side of a quantile, this is the time or the value.
    measured: Floats | None = None
    # A unit of a partial equation's index moves what the gap measures by this much.
    effect: Floats | None = None
    # Under a working covariance, this is the outcome less its mean.
    unwhitened: Floats | None = None

    def take(self, rows: Rows) -> Self:
        return replace(self, **{name: take(values, rows) for name, values in self.arrays.items()})

    @property
    def arrays(self) -> dict[str, Any]:
        return {n: v for n, v in vars(self).items() if isinstance(v, np.ndarray | Gathered)}

    @property
    def is_binary(self) -> bool:
        return bool(((self.outcome == 0) | (self.outcome == 1)).all())

    @property
    def is_plain(self) -> bool:
        """Whether the gradient alone gives the projection."""
        return self.instruments is None and self.effects is None and not self.is_partial

    @property
    def is_short(self) -> bool:
        """Whether a basis of the gradient is small enough to keep."""
        return len(self.residual) <= BLOCK_ROWS

    @cached_property
    def _plain_projection(self) -> Projection:
        return Projection.build(self.gradient[ALL_ROWS])

    def pearson_factor(self, root_weights: Floats | None) -> Floats | None:
        """What turns the residuals into weighted Pearson residuals."""
        if self.variance is None:
            return root_weights
        return scale_rows(self.variance**-0.5, root_weights)

    def direction_scale(self, factor: Floats | None) -> Floats | None:
        """What takes a change in the index to one in the residuals times this factor."""
        return factor if self.slope is None else scale_rows(self.slope, factor)

    def projection(
        self, factor: Floats | None, rows: Rows = ALL_ROWS, is_rough: bool = False
    ) -> Projection:
        """The projection on these rows, after each row is multiplied by its factor. If it
        `is_rough`, that of many rows is in single precision."""
        if factor is None and rows is ALL_ROWS and self.is_plain and self.is_short:
            return self._plain_projection
        is_rough = is_rough and len(self.residual[rows]) >= LONG_ROWS
        factor = take(factor, rows)
        if is_rough and self.is_plain and isinstance(self.gradient, Gathered):
            values, order = self.gradient.values, self.gradient.order[rows]
            if rough := Projection.in_single_precision(values, factor, order):
                return rough
        if self.is_partial and is_rough and rows is ALL_ROWS:
            return PartialProjection.of_long_gradient(self.gradient, factor)
        gradient = scale_rows(take(self.gradient, rows), factor)
        if self.is_partial:
            return PartialProjection.of_gradient(gradient)
        instruments = take(self.instruments, rows)
        instruments = None if instruments is None else scale_rows(instruments, factor)
        if self.effects is None:
            return Projection.build(gradient, instruments)
        slope = np.ones(len(gradient)) if self.slope is None else self.slope[rows]
        effects = take(self.effects, rows)
        return Projection.with_effects(
            gradient, instruments, effects, scale_rows(slope, factor), is_rough
        )


@dataclass(frozen=True)
class Equation:
    """One residual column of a model that has several."""

    # A finding says where it is in these words, such as "for category 2".
    place: str = ""
    # This is its prior weight in the test.
    weight: float = 1.0
    # If set, only each covariate's own line is scored, and a finding has this label and advice.
    assumption: str = ""
    advice: str = ""
    # A formula puts a term in this equation with this word.
    mark: str = ""

    def advice_on(self, name: str) -> str:
        return self.advice.replace("{}", quoted(name))


@dataclass(frozen=True)
class About:
    """What a reader is told of a model. `cautions` become warnings, and `doubts` may withhold
    the verdict."""

    description: str
    null: str = "the model gives the right conditional mean"
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    # A suggested term goes here in the user's package.
    term_place: str = ""
    # The model has a smooth in these variables.
    smooths: tuple[str, ...] = ()
    # A formula spells the outcome so.
    outcome: str = "y"
    # The gap measures this. If it is a probability, a reader gets percentage points.
    measure: str = "the fitted mean"
    is_in_points: bool = False
    # In these rows of the user's data, the outcome is one to which the model gives no chance.
    impossible: tuple[int, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    def remarked(self, notes: Iterable[str] = (), cautions: Iterable[Caution] = ()) -> Self:
        """Nothing is said twice."""
        every = dict.fromkeys((*self.cautions, *self.doubts, *cautions))
        return replace(
            self,
            notes=(*dict.fromkeys((*self.notes, *notes)),),
            cautions=tuple(one for one in every if isinstance(one, str)),
            doubts=tuple(one for one in every if isinstance(one, Doubt)),
        )


@dataclass(frozen=True)
class Traits:
    """What a test may need to know of a model. Nothing downstream asks for a model's name."""

    # The residual is linear in θ, so the projection removes any error in θ exactly.
    is_linear: bool = False
    # θ is penalised or the user's own, so a test must project out its error.
    has_own_theta: bool = False
    is_instrumented: bool = False
    # These are fixed predictions: nothing was fitted to these rows.
    is_fixed: bool = False
    # The variance grows with the mean without bound, as for counts and costs.
    is_unbounded: bool = False
    has_several_residuals: bool = False
    # The outcome is 1 for an event and 0 for a censored row, and only events inform.
    is_censored: bool = False
    # Within a unit, the gradient depends on the outcome through the random effects' modes.
    has_seen_outcome: bool = False
    # The model gives the chance of a 0/1 outcome, or of lying above a quantile, before any weights.
    has_known_law: bool = False
    # θ is plain least squares, with no link, instruments, effects or smooths.
    is_least_squares: bool = False
    # The usual standard errors assume this law: "normal", "gamma", "poisson", "negbin" or
    # "binomial".
    law: str = ""
    # Where the gap is measured to first order, one of this size may truly be twice as large.
    first_order_range: float | None = None


@dataclass(frozen=True)
class Contest:
    """A model's own test of a further assumption. A slope has a variable and a grouping."""

    name: str
    pvalue: float
    size: float
    variable: str = ""
    grouping: str = ""


@dataclass(frozen=True)
class Reading:
    """A second way to read the data. A verdict is given only if it holds under both."""

    # A test that cannot take the second reading has this doubt.
    doubt: Doubt
    # These words say how each reading takes the data.
    first: str
    second: str
    fit: "Fit"


@dataclass(frozen=True)
class Structure:
    """What was found of the rows, beyond what was declared."""

    # Residuals correlate so with their neighbours in the table, and on the map.
    in_order: Correlation | None = None
    on_map: Correlation | None = None
    # These units allow for what was found, as the note says. Without them there is this doubt.
    units: Dependence | None = None
    note: str = ""
    doubt: Doubt | None = None
    # These columns turned out to group the rows.
    ids: tuple[str, ...] = ()
    readings: tuple[Reading, ...] = ()

    def take(self, rows: Rows) -> Self:
        return replace(self, units=self.units and self.units.take(rows), readings=())


@dataclass(frozen=True)
class Fit:
    """All that a test needs, as plain arrays: nothing downstream sees the model itself."""

    sample: Sample
    moments: Moments
    theta: dict[str, float]
    about: About
    traits: Traits
    # `moments` belongs to this equation, and the model may have further ones.
    equation: Equation = field(default_factory=Equation)
    further: tuple[tuple[Equation, Moments], ...] = ()
    # Where only some counts follow the count equation, this is the score of their dispersion.
    dispersion: Moments | None = None
    structure: Structure = field(default_factory=Structure)
    # These are run only for the further checks, and only their results are stored.
    contests: Callable[[], list[Contest]] | None = None

    @property
    def by_equation(self) -> list[Self]:
        if not self.further:
            return [self]
        pairs = [(self.equation, self.moments), *self.further]
        return [replace(self, equation=e, moments=m, further=()) for e, m in pairs]

    @cached_property
    def projection(self) -> Projection:
        return self.moments.projection(self.sample.root_weights)

    @property
    def related(self) -> Self:
        """With the units that were found, if any, in place of independent rows."""
        return self.with_units(self.structure.units) if self.structure.units else self

    def with_units(self, dependence: Dependence) -> Self:
        if dependence is self.sample.dependence:
            return self
        return replace(self, sample=replace(self.sample, dependence=dependence))

    def with_reading(self, reading: Reading) -> Self:
        readings = *self.structure.readings, reading
        return replace(self, structure=replace(self.structure, readings=readings))

    @cached_property
    def rank(self) -> int:
        """The projection's, without forming it where that can be done."""
        moments = self.moments
        # Columns that are independent on some rows are so on all.
        tries = evenly_spaced(len(self.sample), LONG_ROWS), ALL_ROWS
        for rows in tries if moments.is_plain and not moments.is_short else ():
            if (transform := transform_of(moments.gradient[rows])) is not None:
                return len(transform)
        return self.projection.rank

    @property
    def pearson(self) -> Self:
        """What the paper's tests use. For counts and costs that is Pearson residuals: raw ones
        let a few rows with a large mean dominate, and the tests then reject too often."""
        moments = self.moments
        if not self.traits.is_unbounded or moments.variance is None:
            return self
        factor = moments.variance**-0.5
        scaled: tuple[str, ...] = ("outcome", "residual", "gradient", "instruments")
        scaled += () if moments.effects is None else ("slope",)
        arrays: Any = {n: scale_rows(v, factor) for n, v in moments.arrays.items() if n in scaled}
        pearson = Moments(**arrays, effects=moments.effects)
        return replace(self, moments=pearson)

    def take(self, rows: Rows) -> Self:
        further = tuple((equation, moments.take(rows)) for equation, moments in self.further)
        sample, moments = self.sample.take(rows), self.moments.take(rows)
        dispersion = self.dispersion and self.dispersion.take(rows)
        taken = replace(
            self, sample=sample, moments=moments, further=further, dispersion=dispersion
        )
        return replace(taken, structure=self.structure.take(rows))

    def reordered(self, order: Ints) -> Self:
        """As `take`, but the covariates and the gradient are not copied until rows are taken."""
        variables = self.sample.covariates.variables
        lazy: Any = [Gathered(v.values, order) for v in variables]
        covariates = Covariates(
            tuple(replace(v, values=values) for v, values in zip(variables, lazy, strict=True))
        )
        sample = replace(self.sample, covariates=Covariates(()))
        moments = replace(self.moments, gradient=self.moments.gradient[:, :0])
        light = replace(self, sample=sample, moments=moments).take(order)
        gradient: Any = Gathered(self.moments.gradient, order)
        sample = replace(light.sample, covariates=covariates)
        return replace(light, sample=sample, moments=replace(light.moments, gradient=gradient))
