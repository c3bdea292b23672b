"""Where the table itself can be read in two ways: a number may be a code for a missing value, and
a weight may be a count. The model is then specified again, the other way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from misspec.doubts import Doubt
from misspec.errors import InputError, counted
from misspec.intake.specification import Specification
from misspec.intake.table import specify
from misspec.models.fit import Fit, Reading, Sample
from misspec.numerics.arrays import Floats, combinations_of
from misspec.structure.stage import settled_fit

MISSING_CODES = np.array([s * (10**k - d) for s in (-1, 1) for k in range(1, 8) for d in (1, 2)])
# A code lies this many times the other values' range beyond them.
CODE_DISTANCE = 1.5
# A tally's rows tie less often than a sample's would, by so many standard errors.
TOO_EVEN = 1.9
MOST_COUNTED_ROWS = 1_000_000
COUNTS = Doubt(
    "The table looks like a tally, with a row for each combination and its count as the weight.",
    "Pass counts as `counts`. If they are sampling weights, say `independent=True`.",
    "pass",
)


@dataclass(frozen=True)
class OtherWay:
    doubt: Doubt
    first: str
    second: str
    # The roles change so. Without any, that way cannot be tested.
    roles: dict[str, Any]


def fit_with_readings(specification: Specification) -> Fit:
    fit = settled_fit(specification.model)
    for way in other_ways(fit):
        if other := _fitted(specification, way):
            fit = fit.with_reading(Reading(way.doubt, way.first, way.second, other))
        else:
            fit = replace(fit, about=fit.about.remarked(cautions=[way.doubt]))
    return fit


def other_ways(fit: Fit) -> Iterator[OtherWay]:
    sample, columns = fit.sample, {repr(name): v for name, v in fit.sample.series.items()}
    outcome = fit.moments.outcome if fit.moments.measured is None else fit.moments.measured
    is_coded, said = np.zeros(len(sample), dtype=bool), []
    for name, values in {"the outcome": outcome, **columns}.items():
        for code in _missing_codes(values):
            is_coded |= values == code
            said.append(f"{name} holds {code:g} in {counted(int(np.sum(values == code)), 'row')}")
    if said:
        doubt = Doubt(
            f"Far from its other values, {'; '.join(said)}.",
            "If that marks a missing value, make it one; for a file, `missing` does so. If it is "
            "a real value, give it a term of its own, or drop those rows.",
            "rejection",
        )
        roles = {"left_out": sample.row[is_coded]}
        yield OtherWay(doubt, "with those rows", "without them", roles)
    if _is_tally(sample, outcome):
        assert sample.weights is not None
        is_small = sample.weights.sum() <= MOST_COUNTED_ROWS
        yield OtherWay(
            COUNTS, "with sampling weights", "with counts", {"counts": None} if is_small else {}
        )


def _fitted(specification: Specification, way: OtherWay) -> Fit | None:
    request, changes = specification.request, way.roles
    if "counts" in changes:
        changes = {"counts": request.roles.weights, "weights": None}
    if not any(value is not None for value in changes.values()):
        return None
    try:
        model = specify(replace(request, roles=replace(request.roles, **changes))).model
        # A θ that cannot be estimated again has still seen the rows that were left out.
        return settled_fit(model) if model.given_theta is None or model.traits.is_linear else None
    except InputError:
        return None


def _missing_codes(values: Floats) -> Iterator[float]:
    for code in (end for end in (values.min(), values.max()) if end in MISSING_CODES):
        rest = values[values != code]
        if len(np.unique(rest[:1000])) < 2:
            continue
        gap = min(abs(code - rest.min()), abs(code - rest.max()))
        if (abs(code) > 9 and gap > CODE_DISTANCE * np.ptp(rest)) or (
            code <= -9 <= 0 <= rest.min()
        ):
            yield float(code)


def _is_tally(sample: Sample, outcome: Floats) -> bool:
    """In a sample, rows with the same covariates would often have the same outcome too."""
    weights = sample.weights
    if weights is None or sample.is_independent or (weights % 1).any() or weights.max() == 1:
        return False
    cell = combinations_of([variable.values for variable in sample.covariates.variables])
    pairs, tied, anywhere = (
        float(np.sum(sizes * (sizes - 1.0))) / 2
        for sizes in map(np.bincount, (cell, *map(combinations_of, ([cell, outcome], [outcome]))))
    )
    chance = anywhere / (len(cell) * (len(cell) - 1) / 2)
    return bool(tied < pairs * chance - TOO_EVEN * np.sqrt(pairs * chance * (1 - chance)))
