"""Covariates that were computed from others, as `agesq` is from `age`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from misspec.models.covariates import Column, Variable
from misspec.numerics.arrays import Floats, evenly_spaced

# A relation is proposed on a few rows, and confirmed on many.
PROPOSING_ROWS, CONFIRMING_ROWS = 48, 5000
# Storing a column to five or six digits can leave this share of its variance unexplained.
ROUNDING = 1e-9
# Beyond this many variables, the search would cost more than the test.
MOST_VARIABLES, MOST_CROSSED = 100, 40

Basis = Callable[..., list[Floats]]
# Each basis needs so many distinct values, or else anything would fit. A square comes before a
# root, so that of the two columns the lower power is the base.
SINGLE: tuple[tuple[Basis, int], ...] = (
    (lambda x: [x, x * x], 5),
    (lambda x: [x, x * x, x * x * x], 7),
    (lambda x: [np.log(x)], 4),
    (lambda x: [np.log1p(x)], 4),
    (lambda x: [1 / x], 4),
)


def _product(one: Floats, other: Floats) -> list[Floats]:
    return [one * other]


@dataclass(frozen=True)
class Origin:
    """The column is `intercept + slopes @ (basis(*bases) - centres)`."""

    bases: tuple[str, ...]
    basis: Basis
    centres: Floats
    slopes: Floats
    intercept: float

    def values(self, columns: Mapping[str, Any]) -> Floats:
        parts = self.basis(*(np.asarray(columns[name], dtype=float) for name in self.bases))
        return self.intercept + (np.column_stack(parts) - self.centres) @ self.slopes


def trace_origins(variables: Iterable[Variable]) -> dict[str, Origin]:
    """The origins go by the derived column's name. No base is itself derived."""
    numeric = [variable for variable in variables if variable.levels is None]
    if not 1 < len(numeric) <= MOST_VARIABLES:
        return {}
    rows = evenly_spaced(len(numeric[0].values), CONFIRMING_ROWS)
    values = {variable.name: variable.values[rows] for variable in numeric}
    origins: dict[str, Origin] = {}
    with np.errstate(all="ignore"):
        for name, bases, basis, least in _proposals(values):
            is_taken = name in origins or any(name in o.bases for o in origins.values())
            if is_taken or any(base in origins for base in bases):
                continue
            has_values = min(len(np.unique(values[base])) for base in bases) >= least
            if has_values and (origin := _confirmed(values, name, bases, basis)):
                origins[name] = origin
    return origins


def without_derived(columns: list[Column]) -> list[Column]:
    """A function of the derived columns is a function of their bases."""
    derived = trace_origins(column.variable for column in columns)
    return [column for column in columns if column.variable.name not in derived]


def _proposals(values: dict[str, Floats]) -> Iterator[tuple[str, tuple[str, ...], Basis, int]]:
    names = list(values)
    few = np.array([v[evenly_spaced(len(v), PROPOSING_ROWS)] for v in values.values()], dtype=float)
    targets = _unit(few)
    for basis, least in SINGLE:
        # Powers of centred values span the same, and are better conditioned.
        parts = basis(targets if len(basis(few[0])) > 1 else few)
        spans = np.linalg.qr(np.stack([_unit(part) for part in parts], axis=2))[0]
        explained = np.sum((targets @ spans) ** 2, axis=2) * (1 - np.eye(len(names)))
        for base, target in zip(*np.nonzero(explained > 1 - 100 * ROUNDING), strict=True):
            yield names[target], (names[base],), basis, least
    if 2 < len(names) <= MOST_CROSSED:
        pairs = np.array(list(combinations(range(len(names)), 2)))
        explained = (_unit(few[pairs[:, 0]] * few[pairs[:, 1]]) @ targets.T) ** 2
        for pair, target in zip(*np.nonzero(explained > 1 - 100 * ROUNDING), strict=True):
            if target not in pairs[pair]:
                yield names[target], tuple(names[j] for j in pairs[pair]), _product, 2


def _unit(rows: Floats) -> Floats:
    """Each row centred, with length 1; or 0 if it is constant or not finite."""
    centred = rows - rows.mean(axis=1, keepdims=True)
    return np.nan_to_num(
        centred / np.linalg.norm(centred, axis=1, keepdims=True), posinf=0, neginf=0
    )


def _confirmed(
    values: dict[str, Floats], name: str, bases: tuple[str, ...], basis: Basis
) -> Origin | None:
    parts, target = np.column_stack(basis(*(values[base] for base in bases))), values[name]
    centres, spreads = parts.mean(axis=0), parts.std(axis=0)
    if not (np.isfinite(parts).all() and spreads.all()):
        return None
    slopes = np.linalg.lstsq((parts - centres) / spreads, target - target.mean())[0] / spreads
    origin = Origin(bases, basis, centres, slopes, float(target.mean()))
    return origin if np.var(target - origin.values(values)) <= ROUNDING * target.var() else None
