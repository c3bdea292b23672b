"""Which changes in a design its data cannot tell apart, because some columns are collinear."""

import numpy as np

from misspec.numerics.arrays import Flags, Floats
from misspec.numerics.projection import orthonormalize, scale_rows
from misspec.repairs.fits import Fitter
from misspec.repairs.problem import DESIGN

# A change may miss a relation by this share of its column's standard deviation.
ROUNDING = 1e-4


class Aliasing:
    """Each column that the fit drops is a sum of the others and of the fixed effects. The effect
    of a change that breaks such a relation depends on which column was dropped."""

    def __init__(self, fitter: Fitter) -> None:
        layout, kept, _ = fitter.lay_out(fitter.space.start, [])
        self.is_kept, self.is_dropped = layout.is_new, ~layout.is_new & ~fitter.is_constant
        dropped = fitter.values[DESIGN][:, self.is_dropped]
        self.spreads, self.slopes = dropped.std(axis=0), np.zeros((kept.shape[1], 0))
        if self.is_dropped.any():
            if effects := fitter.effects:
                dropped = dropped - dropped.mean(axis=0)
                kept, dropped = (
                    effects.outside(scale_rows(m, effects.root)) for m in (kept, dropped)
                )
            basis, transform = orthonormalize(kept)
            self.slopes = transform @ (basis.T @ dropped)

    def is_estimable(self, changes: Floats) -> Flags:
        """For each row's change in the user's design."""
        left = changes[:, self.is_dropped] - changes[:, self.is_kept] @ self.slopes
        return np.all(np.abs(left) <= ROUNDING * self.spreads, axis=1)
