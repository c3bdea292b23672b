"""Linear instrumental variables, by two-stage least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from misspec.doubts import Caution
from misspec.errors import InputError
from misspec.models.design import Design
from misspec.models.fit import Moments, Traits
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Rows
from misspec.numerics.projection import RANK_TOLERANCE, scale_rows


@dataclass(frozen=True)
class InstrumentalModel(IndexModel):
    instruments: Design

    traits = Traits(is_linear=True, is_instrumented=True)

    null = "the errors have mean zero given the instruments"

    def estimate(self, rows: Rows) -> Floats:
        root = self.sample.root_weights
        regressors, transform = self.design.basis(rows, root)
        instruments = self.instruments.basis(rows, root)[0]
        moments = instruments.T @ scale_rows(self.outcome, root)[rows]
        return self.design.theta(
            transform @ np.linalg.lstsq(instruments.T @ regressors, moments)[0]
        )

    def moments(self, theta: Floats) -> Moments:
        root = self.sample.root_weights
        instruments, transform = self.instruments.basis(ALL_ROWS, root)
        index = self.design.index(theta)
        first_stage = self.instruments.matrix @ (
            transform @ (instruments.T @ scale_rows(index, root))
        )
        matrices = self.design.matrix, self.instruments.matrix
        return Moments(self.outcome, self.outcome - index, *matrices, index=first_stage)

    def simulate(
        self, theta: Floats, rng: np.random.Generator, shift: Floats | float = 0.0
    ) -> Self:
        """The endogenous regressors are drawn again too. Their errors are the part that follows
        the outcome's own, and what is left of them with random signs."""
        drawn, columns = super().simulate(theta, rng, shift), self.design.raw
        if drawn.design is not self.design:
            return drawn
        basis, index = self.instruments.basis(ALL_ROWS)[0], self.design.index(theta)
        errors = columns - basis @ (basis.T @ columns)
        errors *= errors.std(axis=0) > RANK_TOLERANCE * np.abs(columns).max(axis=0)
        residual, noise = self.outcome - index, drawn.outcome - index - shift
        slopes, dependence = residual @ errors / (residual @ residual), self.sample.dependence
        signs = rng.choice([-1.0, 1.0], dependence.n_units)[dependence.unit]
        fresh = scale_rows(errors - np.outer(residual, slopes), signs) + np.outer(noise, slopes)
        design = Design(columns - errors + fresh, self.design.names)
        return self.with_design(design).with_outcome(design.index(theta) + shift + noise)

    def check(self, moments: Moments) -> Sequence[Caution]:
        root = self.sample.root_weights
        regressors = self.design.basis(ALL_ROWS, root)[0]
        instruments = self.instruments.basis(ALL_ROWS, root)[0]
        check_identified(regressors, instruments)
        return []


def check_identified(regressors: Floats, instruments: Floats) -> None:
    """The arguments are orthonormal bases."""
    cosines = np.linalg.svd(instruments.T @ regressors, compute_uv=False)
    if np.sum(cosines > RANK_TOLERANCE) < regressors.shape[1]:
        raise InputError(
            f"The model is not identified: {regressors.shape[1]} regressors but "
            f"{instruments.shape[1]} instruments. After the |, list the exogenous regressors too. "
            "For fixed effects, pass `absorb`."
        )
