"""Maximum likelihood by BFGS, in coordinates in which each parameter has about one standard error.

Λ is free in sign, so a variance of zero is an ordinary maximum, and no boundary.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from misspec.errors import InputError
from misspec.models.mixed.laplace import Laplace, Slopes
from misspec.models.mixed.laws import Law, Normal
from misspec.models.mixed.layout import Layout
from misspec.models.mixed.quadrature import NODES, Quadrature
from misspec.numerics.arrays import Floats

# These bound the gradient, in standard errors.
TOLERANCE, LOOSE_TOLERANCE = 1e-5, 0.03
START_SPREAD, START_STEPS, MOST_STEPS, MOST_POLISHING, LONGEST_STEP = 0.6, 4, 400, 40, 3.0
# A spread below this share of the index's unit is zero.
NEGLIGIBLE = 1e-3


def integrated(laplace: Laplace) -> Laplace | Quadrature:
    """The best integral that the layout allows. For a normal outcome Laplace's is exact."""
    layout = laplace.layout
    is_plain = layout.others or layout.width not in NODES or isinstance(laplace.law, Normal)
    return laplace if is_plain else Quadrature(laplace)


class Fitting:
    """`basis` has orthonormal columns, on which the fixed effects are `slopes`."""

    def __init__(self, layout: Layout, law: Law, basis: Floats, offset: Floats) -> None:
        self.layout, self.law, self.basis, self.offset = layout, law, basis, offset
        first = law.first_index() - offset
        slopes, self.unit = basis.T @ first, 1.0
        if isinstance(law, Normal):
            self.unit = float(np.std(first - basis @ slopes)) or 1.0
            law = replace(law, dispersion=self.unit * np.sqrt(law.weights.mean() / 2))
        elif law.dispersion_name:
            law = replace(law, dispersion=0.5)
        root, self.mode = START_SPREAD * self.unit * np.eye(layout.raw.shape[1]), None
        for _ in range(START_STEPS):
            at = Laplace(layout, law, offset + basis @ slopes, root, self.mode)
            sizes, vectors = np.linalg.eigh(basis.T @ at.moved(basis))
            self.whitening, self.mode = (
                vectors / np.sqrt(sizes.clip(min=1e-10 * sizes.max(initial=0))),
                at.mode,
            )
            step = self.whitening @ (at.slopes.index @ basis @ self.whitening)
            slopes = slopes + step / max(np.abs(basis @ step).max() / (2 * self.unit), 1)
        levels = np.concatenate([[term.levels] * len(term.names) for term in layout.terms])
        errors = self.unit / np.sqrt(levels)[:, None] * layout.is_free
        self.start = slopes, root, law.dispersion
        self.errors = (
            errors[layout.is_free],
            (1 if isinstance(law, Normal) else 3) / np.sqrt(layout.rows),
        )
        self.count = len(slopes) + layout.is_free.sum() + bool(law.dispersion_name)

    def parameters(self, point: Floats) -> tuple[Floats, Floats, float]:
        """The slopes, Λ and the dispersion."""
        slopes, root, dispersion = self.start
        own, spread, rest = np.split(point, np.cumsum([len(slopes), len(self.errors[0])]))
        root = root.copy()
        root[self.layout.is_free] += spread * self.errors[0]
        return slopes + self.whitening @ own, root, dispersion * np.exp(rest.sum() * self.errors[1])

    def _at(self, point: Floats) -> Laplace:
        slopes, root, dispersion = self.parameters(point)
        law, fixed = replace(self.law, dispersion=dispersion), self.offset + self.basis @ slopes
        at = Laplace(self.layout, law, fixed, root, self.mode)
        self.mode = at.mode if np.isfinite(at.log_likelihood) else None
        return at

    def _gradient(self, slopes: Slopes) -> Floats:
        parts = (
            slopes.index @ self.basis @ self.whitening,
            slopes.root[self.layout.is_free] * self.errors[0],
        )
        return np.concatenate([*parts, [slopes.dispersion * self.errors[1]]])[: self.count]

    def _loss(self, point: Floats) -> tuple[float, Floats]:
        try:
            at = self._at(point)
            if np.isfinite(at.log_likelihood):
                return -at.log_likelihood, -self._gradient(at.slopes)
        except np.linalg.LinAlgError:
            self.mode = None
        return 1e300, np.zeros(self.count)

    @np.errstate(all="ignore")
    def solved(self) -> tuple[Floats, Floats, float]:
        options = {"gtol": 100 * TOLERANCE, "maxiter": MOST_STEPS}
        found = minimize(self._loss, np.zeros(self.count), jac=True, method="BFGS", options=options)
        point, inverse = found.x, found.hess_inv
        gradient = self._gradient(integrated(self._at(point)).slopes)
        # The same updates then solve the best integral's score equations.
        for _ in range(MOST_POLISHING):
            if not np.abs(gradient).max() > TOLERANCE:
                break
            step = inverse @ gradient
            step /= max(np.abs(step).max() / LONGEST_STEP, 1)
            fresh = self._gradient(integrated(self._at(point := point + step)).slopes)
            change, gradient = gradient - fresh, fresh
            if (bend := change @ step) > 0:
                turn = np.eye(self.count) - np.outer(step, change) / bend
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        if not np.abs(gradient).max() <= LOOSE_TOLERANCE:
            raise InputError(
                "The mixed model did not converge. Simplify its random effects, or look for "
                "separation: a term that predicts the outcome perfectly."
            )
        slopes, root, dispersion = self.parameters(point)
        is_zero = np.linalg.norm(root, axis=1, keepdims=True) < NEGLIGIBLE * self.unit
        return slopes, np.where(is_zero, 0.0, root), dispersion
