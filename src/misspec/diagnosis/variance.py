"""The residual variance that shares are shares of."""

from functools import cached_property

import numpy as np

from misspec.diagnosis.terms.regressors import Term
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, blocks, take
from misspec.numerics.projection import Projection, orthonormalize, scale_rows

ROWS = slice(-200_000, None)


class ResidualVariance:
    """That of the residuals as the user sees them, under the user's weights alone. Counts and
    costs are fitted where their noise is even, and judged on their own scale."""

    def __init__(self, fit: Fit, ready: Projection | None = None) -> None:
        """`ready` is the projection on all rows without a factor, if there is one."""
        self.fit, moments = fit, fit.moments
        variance = moments.variance if fit.traits.is_unbounded else None
        factor = fit.sample.root_weights
        if variance is not None:
            factor = scale_rows(variance**-0.5, factor)
        self.spread = None if variance is None else np.sqrt(variance[ROWS])
        self.scale = take(
            factor if moments.slope is None else scale_rows(moments.slope, factor), ROWS
        )
        if self.scale is not None:
            self.scale = self.scale / np.sqrt(np.mean(self.scale**2))
        self.projection = ready or moments.projection(factor, ROWS, is_rough=True)
        residual = self.projection.of_residual(scale_rows(moments.residual, factor)[ROWS])
        self.residual = residual / np.sqrt(np.mean(residual**2))

    @cached_property
    def total(self) -> float:
        return float(np.sum(scale_rows(self.residual, self.spread) ** 2))

    def project(self, values: Floats) -> Floats:
        """Project directions × rows, in place."""
        if self.scale is not None:
            values *= self.scale.astype(values.dtype)
        if self.projection.effects:
            values[:] = self.projection.without_effects(values.T).T
        dual, basis = (
            m.astype(values.dtype, copy=False)
            for m in (self.projection.dual, self.projection.basis)
        )
        inside = values @ dual
        for rows in blocks(values.shape[1], 4096):
            values[:, rows] -= inside @ basis[rows].T
        return values

    def share(self, values: Floats) -> float:
        """What these directions × rows explain, less what as many random ones would."""
        values = values - (values.mean(axis=1, keepdims=True) if self._has_constant else 0)
        values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
        basis = orthonormalize(self.project(values.astype(np.float32)).T.astype(float))[0]
        left = scale_rows(self.residual - basis @ (self.residual @ basis), self.spread)
        unexplained = left @ left / self.total / (1 - basis.shape[1] / len(left))
        return float(np.clip(1 - unexplained, 0, 1))

    @cached_property
    def _has_constant(self) -> bool:
        return bool(np.mean(self.project(np.ones((1, len(self.residual)), np.float32)) ** 2) < 1e-6)

    def values_of(self, terms: list[Term]) -> Floats:
        columns = _Tail(self.fit)
        return np.vstack([term.on(columns).T for term in terms])


class _Tail(dict[str, Floats]):
    """Each variable's values on those rows, taken when first asked for."""

    def __init__(self, fit: Fit) -> None:
        self.variables = {variable.name: variable for variable in fit.sample.covariates.variables}

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, self.variables[name].values[ROWS])
