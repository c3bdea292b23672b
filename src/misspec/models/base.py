"""The model seam. A model owns its outcome's distribution and its loss, and never changes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from misspec.doubts import Caution
from misspec.errors import Refusal
from misspec.models.design import Design
from misspec.models.fit import About, Contest, Equation, Moments, Sample, Traits
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Flags, Floats, Rows
from misspec.numerics.projection import scale_rows


class Restated(NamedTuple):
    model: Any
    options: ModelOptions
    # These say how it differs from the model that was asked.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model(ABC):
    sample: Sample
    about: About
    # It is set when the user fitted the model.
    given_theta: Floats | None = field(default=None, kw_only=True)

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        return self.about.null

    @property
    def measure(self) -> tuple[str, bool]:
        """What the gap measures, in words, and whether that is a probability."""
        return f"the predicted `{self.about.outcome}`", False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The parameters' names."""

    @abstractmethod
    def estimate(self, rows: Rows) -> Floats:
        """θ from these rows."""

    @abstractmethod
    def moments(self, theta: Floats) -> Moments:
        """Residuals and gradient on every row."""

    def equations(self, theta: Floats) -> list[tuple[Equation, Moments]]:
        """Every residual column. The first is that of `moments`."""
        return [(Equation(), self.moments(theta))]

    def dispersion_score(self, theta: Floats) -> Moments | None:
        """For a count model whose dispersion cannot be judged from its residuals."""
        return None

    def contests(self, theta: Floats) -> list[Contest]:
        """The further checks that only the model itself can make."""
        return []

    @property
    def choices(self) -> dict[str, Any]:
        """The fields that it chose from its rows. Every batch of a table takes the sample's."""
        return {}

    def as_formula(self) -> "Restated":
        """How a formula gives this model, or the nearest one that it can."""
        raise Refusal("`repair` covers such a model as a formula with its data, and not as a fit.")

    def loss(self, theta: Floats) -> Floats:
        """Each row's loss, before any weights."""
        return self.moments(theta).residual ** 2

    def predictive_loss(self, theta: Floats) -> Floats:
        """A loss by which a row can judge a θ that was estimated without it."""
        return self.loss(theta)

    def with_dispersion(self, rows: Rows) -> Self:
        """The model with any parameter that is no part of θ estimated from these rows."""
        return self

    def with_outcome(self, outcome: Floats) -> Self:
        """The same model of another outcome, with θ yet to be estimated."""
        raise Refusal("A residual function has no outcome of its own, and brings its own θ.")

    def with_design(self, design: Design) -> Self:
        """The same model on other columns, with θ yet to be estimated."""
        raise Refusal("A model that is given as a function has no design to change.")

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        """An outcome for which the model is right at θ, if the `ranks` are uniform on (0, 1).
        `shift` is added to the index."""
        raise Refusal("A residual function has no outcome to simulate.")

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        """The model of a new outcome, whose rows depend on each other as the residuals do."""
        ranks = self.sample.dependence.draw_ranks(self.moments(theta).residual, rng)
        return self.with_outcome(self.draw_outcome(theta, ranks, shift))

    def estimation_gap(self, theta: Floats) -> float:
        """How far θ is from solving the estimating equations, in squared standard errors."""
        moments = self.moments(theta)
        factor = moments.pearson_factor(self.sample.root_weights)
        residual = scale_rows(moments.residual, factor)
        if not np.isfinite(residual).all():
            return np.inf
        inside = moments.projection(factor).basis.T @ residual
        rounding = 1e-20 * np.mean(scale_rows(moments.outcome, factor) ** 2)
        return float(inside @ inside / (np.mean(residual**2) + rounding + 1e-300))

    def impossible(self, moments: Moments) -> Flags:
        """Whether each outcome is one to which the model gives no chance at all."""
        return np.zeros(len(moments.residual), dtype=bool)

    def check(self, moments: Moments) -> Sequence[Caution]:
        """Raise if the full-sample fit cannot be tested; return cautions if it barely can."""
        return []
