"""Whether a rejection rests on a handful of rows."""

import numpy as np

from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import leverage_in, orthonormalize, scale_rows

MOST_ROWS, ROWS_FOR_EACH = 6, 15
# Without the rows, less than this share of the directions' chi-square is left, beyond its
# expected value. Any rejection loses some when its best rows go.
LEFT_SHARE = 0.1
# The search would not reject for a smaller chi-square, which is a score of 3.
LEFT_CHI_SQUARE = 9
# If the first row takes less than this share of it, no handful will take the rest.
FIRST_SHARE = 0.15


def decisive_rows(working: Working, directions: Floats) -> list[int]:
    """Positions in the user's data. `directions` is directions × all shuffled rows.

    Leaving a row out is adding its dummy, so both fits are updated rather than repeated. That
    also finds a row that fits well, but pulls the fit away from all the others.
    """
    projection, rows = working.projection, len(working.order)
    if not projection.is_orthogonal:
        return []
    added = orthonormalize(projection.of_direction(scale_rows(directions.T, working.scale)))[0]
    fits = [_Fit(working, added[:, :0]), _Fit(working, added)]

    def excess() -> float:
        narrow, wide = (fit.residual @ fit.residual for fit in fits)
        return float((narrow - wide) / (wide + 1e-300) * (rows - projection.rank) - added.shape[1])

    left, chosen = [excess()], []
    slight = min(LEFT_SHARE * left[0], LEFT_CHI_SQUARE)
    for _ in range(min(MOST_ROWS, rows // ROWS_FOR_EACH)):
        chosen.append(int(np.argmax(fits[0].savings() - fits[1].savings())))
        for fit in fits:
            fit.leave_out(chosen[-1])
        left.append(excess())
        if left[-1] < slight:
            # Rows after the last one that took much are bystanders.
            last = np.flatnonzero(np.diff(left) < -slight).max(initial=-1)
            return sorted(set(working.fit.sample.row[chosen[: last + 1]].tolist()))
        if abs(left[1] - left[0]) < FIRST_SHARE * left[0]:
            break
    return []


class _Fit:
    def __init__(self, working: Working, added: Floats) -> None:
        self.projection, self.added = working.projection, added
        self.residual = working.residual - added @ (working.residual @ added)
        self.spare = 1 - self.projection.leverage - leverage_in(added)

    def savings(self) -> Floats:
        """How much leaving each row out lowers the sum of squares."""
        return self.residual**2 / self.spare.clip(min=1e-6)

    def leave_out(self, row: int) -> None:
        dummy = self.projection.of_residual(1.0 * (np.arange(len(self.residual)) == row))
        dummy -= self.added @ (dummy @ self.added)
        if (square := dummy @ dummy) > 1e-9:
            dummy /= np.sqrt(square)
            self.residual = self.residual - dummy * (dummy @ self.residual)
            self.spare, self.added = self.spare - dummy**2, np.column_stack([self.added, dummy])
