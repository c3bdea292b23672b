"""The gap of each equation that the adaptive test searched, and of the model."""

from dataclasses import dataclass, replace

import numpy as np

from misspec.diagnosis.findings import Gap, Misfit
from misspec.diagnosis.gap.bounds import Bounds, Probes
from misspec.diagnosis.gap.found import choose, fitted_departure
from misspec.diagnosis.gap.probes import (
    clear_score,
    coordinates_of,
    leading_direction,
    strongest_directions,
)
from misspec.diagnosis.gap.scale import OutcomeScale, some_rows
from misspec.diagnosis.gap.span import MOST_PAIRED
from misspec.diagnosis.terms.regressors import Term
from misspec.errors import InputError
from misspec.methods.adaptive.search import SearchResult
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, Rows

# The gap is measured on all rows up to the first number, then on this share, up to the second.
ROWS, ROW_SHARE = (200_000, 1_000_000), 0.2
LEVEL, MISFIT_LEVEL = 0.95, 0.975
# A bound above this share of a typical residual, or of a rare outcome's mean, rules out little.
WIDE_SHARE = 1 / 3
# Simulation set this power, as the least that covered a misfit in a covariate's tail.
SATURATION = 1.5
COVERS = "smooth or stepped functions of each variable and of each pair"


@dataclass(frozen=True)
class Measured:
    """One equation's gap. `positions` are those of its rows in the fit."""

    positions: Ints
    probes: Probes
    bounds: Bounds
    noise: float


class Gauge:
    """Sizes one equation's findings, and then its whole gap, on the same rows and scale."""

    def __init__(self, result: SearchResult, rows: Rows | None = None) -> None:
        search, working = result.search, result.search.working
        most = int(np.clip(ROW_SHARE * len(working.order), *ROWS))
        # Only on all rows does an equation's projection remove the model's own terms.
        most = len(working.order) if search.fit.moments.is_partial else most
        self.result, self.rows = result, some_rows(working.fit, most) if rows is None else rows
        self.positions = working.order[self.rows]
        self.is_whole = len(self.positions) == len(working.order)
        is_same = self.is_whole and working.is_pearson and search.fit.moments.unwhitened is None
        fit = (
            working.fit
            if is_same and search.fit.moments.is_partial
            else search.fit.reordered(self.positions)
        )
        self.scale = OutcomeScale(fit, working.projection if is_same else None)
        # Findings are sized by their fit to these residuals, whose noise is that of so many rows.
        self.residual, self.count = self.scale.residual, self.scale.rows
        self._variables = {v.name: v.values for v in fit.sample.covariates.variables}
        self._findings: list[Floats] = []

    def values_of(self, terms: list[Term]) -> Floats:
        columns = _Taken(self._variables)
        return np.vstack([term.on(columns).T for term in terms])

    def share(self, values: Floats, is_finding: bool = False) -> float:
        """What these directions × rows explain of the residual variance. A finding is kept, so
        that the gap holds it."""
        departure, share = fitted_departure(self.scale, values, self.residual, self.count)
        self._findings += [departure] if is_finding else []
        return min(share, 1.0)

    def measure(self, margin: float) -> Measured:
        """This equation's evidence lies that `margin` above the search's critical value."""
        values, learned = strongest_directions(self.result, self.rows, self.scale.rows)
        forced, values = len(self._findings), np.vstack([*self._findings, values], dtype=np.float32)
        departures = self.scale.departures(values.copy())
        chosen = choose(self.scale, departures, forced)
        learned += forced if learned >= 0 else 0
        probes = Probes(values, chosen, learned, *coordinates_of(self.result, self.rows))
        if margin > 0:
            leading, clearance = (
                leading_direction(self.result, self.rows),
                clear_score(self.result, margin)[1],
            )
            probes = replace(probes, leading=leading, clearance=clearance)
        bounds = Bounds.of(self.scale, probes, departures)
        return Measured(self.positions, probes, bounds, self.scale.noise)


class _Taken(dict[str, Floats]):
    """Each variable's values, gathered when first asked for."""

    def __init__(self, variables: dict[str, Floats]) -> None:
        self.variables = variables

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, self.variables[name][:])


def check_tolerance(model: Model, tolerance: float | None) -> None:
    if tolerance is not None and tolerance >= 1 and model.measure[1]:
        raise InputError(
            f"This gap is one between probabilities, so a tolerance of {tolerance:g} cannot be "
            f"exceeded. For so many percentage points, give {tolerance / 100:g}."
        )


def has_size(fit: Fit) -> bool:
    """An equation for a precision, say, does not move what the gap measures."""
    return not fit.moments.is_partial or fit.moments.effect is not None


def gap_of(fit: Fit, parts: list[Measured], is_rejected: bool) -> tuple[Gap, Misfit]:
    sized = [(part.bounds, part.noise) for part in parts]
    return gap_from_bounds(fit, sized, parts[0].probes.paired, is_rejected)


def gap_from_bounds(
    fit: Fit, parts: list[tuple[Bounds, float]], paired: int, is_rejected: bool
) -> tuple[Gap, Misfit]:
    """Each equation has its bounds and their unit, and the gap is the largest of theirs. A test
    that passes bounds nothing from below."""
    noises = [noise for _, noise in parts]

    def sizes(level: float) -> Floats:
        each = [(own.low(level), own.estimate, own.high(level)) for own, _ in parts]
        low, estimate, high = np.max(np.array(each).T * noises, axis=1)
        estimate = np.clip(estimate, low, high)
        if reach := fit.traits.first_order_range:
            # A score is bounded, so it shows less and less of a large misfit.
            high *= 1 + (high / reach) ** SATURATION
        return np.array([low * is_rejected, estimate, high])

    low, estimate, high = sizes(LEVEL).tolist()
    noise = max(noises)
    is_cut = paired == MOST_PAIRED < len(fit.sample.covariates.columns)
    covers = COVERS + (f", among the {paired} leading columns" if is_cut else "")
    covers += ", among the selected columns" if fit.sample.outer else ""
    is_wide = high > WIDE_SHARE * _yardstick(fit, noise)
    gap = Gap(estimate, low, high, fit.about.measure, fit.about.is_in_points, covers, is_wide)
    low, share, high = ((sizes(MISFIT_LEVEL) / noise) ** 2).clip(max=1).tolist()
    return gap, Misfit(share, low, high)


def _yardstick(fit: Fit, noise: float) -> float:
    moments = fit.moments
    if moments.is_partial:
        return min(noise, 1.0)
    if moments.variance is None or moments.outcome.min() < 0:
        return noise
    mean = float(moments.outcome.mean())
    return min(noise, mean, 1 - mean if fit.about.is_in_points else np.inf)
