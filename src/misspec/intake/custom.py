"""Models that users write as functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

UserFunction = Callable[[Any, Any], Any]
Parameters = Mapping[str, float] | Sequence[float]


@dataclass(frozen=True)
class NonlinearModel:
    """A conditional mean `mean(theta, data)`, fitted by nonlinear least squares.

    Parameters
    ----------
    mean
        Takes θ as an array and a DataFrame of the covariates; returns one value per row.
    outcome, covariates
        Column names. The test conditions on the covariates.
    start
        Starting values, as a list or by name.
    gradient
        Optional, like `mean`; returns rows × parameters. By default it is found numerically.
    """

    mean: UserFunction
    _: KW_ONLY
    outcome: str
    covariates: Sequence[str]
    start: Parameters
    gradient: UserFunction | None = None


@dataclass(frozen=True)
class MomentModel:
    """Any restriction E[residual(theta, data) | covariates] = 0, at your own estimate of θ.

    Parameters
    ----------
    residual
        Takes θ as an array and a DataFrame of `covariates` and `uses`; returns one value per
        row. It must be smooth in θ.
    theta
        A consistent estimate, as a list or by name, of *every* estimated parameter in it.
    covariates
        The columns to condition on.
    uses
        The other columns that `residual` reads, such as the outcome and the treatment.
    gradient
        Optional, like `residual`; returns rows × parameters. By default it is found numerically.
    """

    residual: UserFunction
    _: KW_ONLY
    theta: Parameters
    covariates: Sequence[str]
    uses: Sequence[str]
    gradient: UserFunction | None = None
