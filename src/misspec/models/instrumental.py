"""Linear instrumental variables, by two-stage least squares."""

from dataclasses import dataclass

import numpy as np

from misspec.errors import InputError
from misspec.models.design import Design
from misspec.models.fit import Moments, Traits
from misspec.models.regression import IndexModel
from misspec.numerics.arrays import ALL_ROWS, Floats, Rows
from misspec.numerics.projection import RANK_TOLERANCE, scale_rows

WEAK_FIRST_STAGE_F = 10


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

    def check(self, moments: Moments) -> list[str]:
        root = self.sample.root_weights
        regressors = self.design.basis(ALL_ROWS, root)[0]
        instruments = self.instruments.basis(ALL_ROWS, root)[0]
        return first_stage_cautions(regressors, instruments)


def first_stage_cautions(regressors: Floats, instruments: Floats) -> list[str]:
    """The arguments are orthonormal bases."""
    cosines = np.linalg.svd(instruments.T @ regressors, compute_uv=False)
    if np.sum(cosines > RANK_TOLERANCE) < regressors.shape[1]:
        raise InputError(
            f"The model is not identified: {regressors.shape[1]} regressors but "
            f"{instruments.shape[1]} instruments. After the |, list the exogenous regressors too. "
            "For fixed effects, pass `absorb`."
        )
    exogenous = int(np.sum(cosines > 1 - RANK_TOLERANCE))
    if exogenous == len(cosines):
        return []
    weakest = cosines[-1] ** 2
    strength = weakest / (1 - weakest) * (len(instruments) - instruments.shape[1])
    strength /= instruments.shape[1] - exogenous
    if strength < WEAK_FIRST_STAGE_F:
        return [f"Weak instruments (Cragg-Donald F = {strength:.1f}): the size may be wrong."]
    return []
