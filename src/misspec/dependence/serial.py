"""Rows in time: one series, or several that may move together."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from misspec.dependence.base import FEW_UNITS, Dependence, with_group_effects
from misspec.dependence.leakage import Leakage, autocorrelations
from misspec.dependence.pieces import Pieces, by_unit
from misspec.dependence.places import Places
from misspec.doubts import Concern, Doubt
from misspec.errors import InputError
from misspec.numerics.arrays import Flags, Floats, Ints, Rows

MIN_PERIODS, FEW_PERIODS = 10, 40
# With fewer blocks, a score's variance is too noisy to find anything.
FEWEST_BLOCKS = 20
# An autocorrelation counts from this many standard errors.
CLEAR_CORRELATION = 3.5
# An AR(1) carry-over is followed until this share of it is left.
FADED, LARGEST_RHO = 0.01, 0.97
# Below Dickey and Fuller's 5% point for T(1 - ρ), a unit root cannot be ruled out.
UNIT_ROOT = 14
RESIDUALS, DIFFERENCES = "the residuals", "Model their differences or growth rates."


class Serial(Dependence):
    """`time` ranks the periods, `series` tells the series apart, and `block` joins neighbouring
    periods into the units. A gap in time only makes its two sides less dependent."""

    has_plain_units = False
    noun = "blocks of time"

    @property
    def unit(self) -> Ints:
        return self.labels["block"]

    @property
    def periods(self) -> int:
        return int(self.labels["time"].max()) + 1

    def take(self, rows: Rows) -> Self:
        """The codes keep their order."""
        labels = {n: np.unique(c[rows], return_inverse=True)[1] for n, c in self.labels.items()}
        return type(self)(len(labels["time"]), labels)

    def order(self, rng: np.random.Generator) -> Ints:
        """The order is time's, since a later row's lags hold an earlier row's outcome."""
        return np.lexsort((self.labels["series"], self.labels["time"]))

    def cut_near(self, position: int) -> int:
        return int(np.searchsorted(self.unit, self.unit[position - 1], "right")) if position else 0

    def are_apart(self, one: Ints, other: Ints) -> Flags:
        return np.zeros(len(one), dtype=bool)

    @cached_property
    def _following(self) -> Ints:
        """Each row's successor in its series, or -1."""
        time, series = self.labels["time"], self.labels["series"]
        order = np.lexsort((time, series))
        is_next = (np.diff(series[order]) == 0) & (np.diff(time[order]) == 1)
        following = np.full(self.rows, -1)
        following[order[:-1][is_next]] = order[1:][is_next]
        return following

    def _persistence(self, values: Floats) -> float:
        """The slope on the previous value, with Kendall's correction for its bias."""
        has_next, centred = self._following >= 0, values - values.mean()
        before, after = centred[has_next], centred[self._following[has_next]]
        slope = before @ after / (before @ before + 1e-300)
        return float(slope + (1 + 3 * slope) / self.periods) if has_next.any() else 0.0

    def _rho(self, values: Floats) -> float:
        return float(np.clip(self._persistence(values), -LARGEST_RHO, LARGEST_RHO))

    def _carry(self, residual: Floats) -> float:
        """The AR(1) that carries as much into the next block as the residuals do. Errors that
        overlap, as returns over several periods do, stop short of what their first lag suggests."""
        time, rho = self.labels["time"], self._rho(residual)
        means = np.bincount(time, residual - residual.mean()) / np.sqrt(np.bincount(time))
        length = self.periods // self.n_units
        if rho <= 0 or length < 2:
            return rho
        later = autocorrelations(means[1:] - rho * means[:-1])[2 : 2 * length]
        if later.min(initial=0) * np.sqrt(self.periods) > -CLEAR_CORRELATION:
            return rho
        carried, grid = autocorrelations(means)[1 : length + 1].sum(), np.linspace(0, rho, 50)
        return float(np.interp(carried, grid * (1 - grid**length) / (1 - grid), grid))

    def _draw_scores(self, scores: Floats, rng: np.random.Generator) -> Floats:
        """An AR(1) in each series, whose shocks are partly common to a period."""
        rho, drawn = self._rho(scores), with_group_effects(scores, [self.labels["time"]], rng)
        for row in self.order(rng):
            if (following := self._following[row]) >= 0:
                drawn[following] = rho * drawn[row] + np.sqrt(1 - rho**2) * drawn[following]
        return drawn

    def tuned(
        self, residual: Floats, series: Mapping[str, Floats], places: Places | None
    ) -> tuple[Self, list[Doubt]]:
        """Blocks grow with the periods, the residuals' persistence, longest clear lag and leakage.
        They are no shorter than they came, which is the fit's own number of lags."""
        time, periods = self.labels["time"], self.periods
        rho = self._rho(residual)
        means = np.bincount(time, residual) / np.sqrt(np.bincount(time))
        innovations = means[1:] - rho * means[:-1]
        reach = max(2 * _longest_clear_lag(innovations), Leakage.of(innovations).harmless_length)
        wanted = max(periods ** (1 / 3) * (0.5 + abs(rho)), reach, periods / self.n_units)
        blocks = min(max(round(periods / wanted), FEWEST_BLOCKS), periods)
        tuned = type(self)(self.rows, {**self.labels, "block": time * blocks // periods})
        return tuned, self._non_stationary(
            {RESIDUALS: residual, **{repr(n): v for n, v in series.items()}}
        )

    def _non_stationary(self, series: Mapping[str, Floats]) -> list[Doubt]:
        time, counts = self.labels["time"], np.bincount(self.labels["time"])
        names = []
        for name, values in series.items():
            means = np.bincount(time, values) / counts
            # A trend, its square or a dummy for an era is no random walk.
            is_random = np.mean(np.abs(np.diff(means, 3)) > 1e-6 * np.ptp(means)) > 0.3
            if is_random and self.periods * (1 - self._persistence(values)) + 4 < UNIT_ROOT:
                names.append(name)
        if not names or self.periods < FEW_PERIODS:
            return []
        cause = f"Some series look non-stationary ({', '.join(names[:5])})."
        # With a unit root in the residuals, the regression is spurious.
        concerns: Concern = "rejection" if RESIDUALS in names else "narrow rejection"
        return [Doubt(cause, DIFFERENCES, concerns)]

    def pieces(self, residual: Floats, most: int | None = None) -> Pieces:
        """A block's last residual carries over into the next blocks, by an AR(1). Moving that back
        to the block that caused it leaves the pieces all but uncorrelated, and their sum intact."""
        unit, following = self.merged_unit(most), self._following
        rho = self._carry(residual)
        matrix = by_unit(unit, residual)
        last = np.flatnonzero((following >= 0) & (unit != unit[following]))
        rows, carried, cause = following[last], rho * residual[last], unit[last]
        receiver = unit[rows]
        entries = []
        for _ in range(int(np.log(FADED) / np.log(max(abs(rho), FADED)))):
            entries += [(carried, cause, rows), (-carried, receiver, rows)]
            alive = following[rows] >= 0
            rows, carried = following[rows][alive], rho * carried[alive]
            cause, receiver = cause[alive], receiver[alive]
        if entries:
            values, units, places = map(np.concatenate, zip(*entries, strict=True))
            matrix = matrix + sparse.csc_array((values, (units, places)), shape=matrix.shape)
        return Pieces(matrix, matrix.shape[0])

    def check(self) -> list[Doubt]:
        if self.periods < MIN_PERIODS:
            raise InputError(
                f"Too few periods: {self.periods}. Dependence over time needs at least "
                f"{MIN_PERIODS}; for a short panel, cluster by its units."
            )
        if self.periods < FEW_PERIODS:
            return [
                Doubt(
                    f"With only {self.periods} periods, a misfit must be large to show.", FEW_UNITS
                )
            ]
        return []


def _longest_clear_lag(values: Floats) -> int:
    values = values - values.mean()
    lags = range(1, min(len(values) // FEWEST_BLOCKS, 400) + 1)
    products = (values[lag:] * values[:-lag] for lag in lags)
    is_clear = [abs(terms.sum()) > CLEAR_CORRELATION * np.linalg.norm(terms) for terms in products]
    return max((lag for lag, clear in zip(lags, is_clear, strict=True) if clear), default=0)
