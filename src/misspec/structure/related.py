"""From the relations that the rows show to the units of the test.

A relation that only dependence explains gets its own units. One that is open, or that crosses
other units, gives a second reading, and the verdict must then hold under both.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from misspec.dependence.base import Dependence
from misspec.dependence.correlation import Correlation
from misspec.dependence.table import crossed
from misspec.models.fit import Fit, Reading, Structure
from misspec.numerics.arrays import Ints
from misspec.structure.copies import examine_copies
from misspec.structure.groups import examine_groups
from misspec.structure.nearby import examine_nearby
from misspec.structure.neighbours import examine_neighbours
from misspec.structure.relation import Relation

# Groups are runs of the table if this share of the rows is beside another of its own.
IN_RUNS = 0.9
MOST_EQUATIONS = 5
Examined = tuple[Correlation | None, Relation | None]


def with_related_rows(fit: Fit) -> Fit:
    if fit.sample.is_independent:
        return fit
    copies = examine_copies(fit)
    rows = distinct_rows(fit, copies)

    def distinct(own: Fit) -> Fit:
        return own if rows is None else own.take(rows)

    # Dependence may show in one category's residuals, and hardly in another's.
    parts = [part for part in distinct(fit).by_equation if not part.equation.assumption]
    in_order, neighbours = _in_any(examine_neighbours, fit, parts := parts[:MOST_EQUATIONS])
    on_map, nearby = _in_any(examine_nearby, fit, parts)
    groups = None if nearby else next(filter(None, (examine_groups(fit, p) for p in parts)), None)
    first, second = nearby or groups or neighbours, None
    if groups and groups.scheme and fit.sample.dependence.is_rowwise:
        grouped = fit.with_units(groups.scheme)
        second = neighbours and examine_neighbours(grouped, distinct(grouped))[1]
        if second and _are_runs(groups.scheme.unit):
            first, second = neighbours, None
        elif not second:
            second = examine_groups(grouped, distinct(grouped))
    structure = Structure(
        in_order, on_map, ids=tuple(r.column for r in (first, second) if r and r.column)
    )
    fit = replace(fit, structure=structure)
    if first and first.scheme and fit.sample.dependence.is_rowwise and not first.is_open:
        fit, first = _allowing_for(fit, first), None
        copies = copies and examine_copies(fit.related)
    for relation in filter(None, (first, second, copies)):
        fit = _with_second_reading(fit, relation)
    return fit


def _in_any(examine: Callable[[Fit, Fit], Examined], whole: Fit, parts: list[Fit]) -> Examined:
    """What the clearest equation shows, with Bonferroni's p-value."""
    each = [examine(whole, part) for part in parts]
    found, relation = min(each, key=lambda own: (own[1] is None, own[0].pvalue if own[0] else 2))
    return found and replace(found, pvalue=min(found.pvalue * len(parts), 1.0)), relation


def distinct_rows(fit: Fit, copies: Relation | None) -> Ints | None:
    """One of each set of copies, in the table's order. None stands for all rows as they are."""
    row = fit.sample.row
    if copies and copies.scheme:
        first = np.unique(copies.scheme.unit, return_index=True)[1]
        return first[np.argsort(row[first])]
    # A count repeats a row, and a fitted model may hold its rows in another order.
    return None if (row[1:] > row[:-1]).all() else np.unique(row, return_index=True)[1]


def _are_runs(codes: Ints) -> bool:
    return bool(np.count_nonzero(np.diff(codes) == 0) >= IN_RUNS * (len(codes) - codes.max() - 1))


def _allowing_for(fit: Fit, relation: Relation) -> Fit:
    found = replace(fit.structure, units=relation.scheme, note=relation.note, doubt=relation.doubt)
    return replace(fit, structure=found, about=fit.about.remarked(cautions=relation.doubts))


def _with_second_reading(fit: Fit, relation: Relation) -> Fit:
    own = fit.related.sample.dependence
    scheme: Dependence | None = relation.scheme and crossed(own, relation.scheme)
    if scheme is None:
        return replace(fit, about=fit.about.remarked(cautions=[relation.doubt]))
    other = replace(fit.with_units(scheme), structure=Structure())
    given = "as independent rows" if own.is_rowwise else f"with its {own.noun}"
    also = "with" if own.is_rowwise else "also with"
    reading = Reading(relation.doubt, given, f"{also} {relation.units}", other)
    return replace(fit.with_reading(reading), about=fit.about.remarked(cautions=relation.doubts))
