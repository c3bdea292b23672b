"""The structure stage for a table in batches. The same detectors look at its first rows and at its
sample. Runs of rows, files or an id can serve as units; any other relation is a doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from misspec.dependence.hints import Hints
from misspec.dependence.table import dependence_of
from misspec.errors import InputError
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, recode
from misspec.partitioned.estimate import Estimate, start
from misspec.partitioned.source import BATCH_ROWS, UNIT, Source
from misspec.partitioned.survey import PLACE, Related, Survey
from misspec.partitioned.template import Template
from misspec.structure.coordinates import is_coordinate, obvious_places
from misspec.structure.copies import examine_copies
from misspec.structure.groups import examine_groups
from misspec.structure.nearby import examine_nearby
from misspec.structure.neighbours import examine_neighbours
from misspec.structure.related import distinct_rows
from misspec.structure.relation import Relation
from misspec.tables.batches import ROW_BITS
from misspec.tables.declared import Kinds, joined, spelled_out

# Runs carry nothing over their edges, so they are so many times as long as blocks would be. Their
# number stays within these bounds.
BLOCKS_PER_RUN, RUNS = 3, (40, 2048)
FILE = "(file)"
# Each of so many unused columns costs a pass over it.
MOST_SPARE = 20


def settled_template(source: Source, survey: Survey) -> tuple[Template, Estimate]:
    """The template with its units, which its survey now records, and a start for θ."""
    estimate = start(template := Template(source, survey))
    if source.request.roles.independent:
        return template, estimate
    at_the_head = _at_the_head(template, estimate.theta)
    survey.related = related = _in_the_sample(template, estimate.theta, at_the_head)
    if related.id_column:
        coded, places = replace(source, id_column=related.id_column), survey.table[PLACE].to_numpy()
        batches = (batch for piece in source.partitions.pieces for batch in coded.batches(piece))
        codes = _at_places(
            ((own, table.select([UNIT])) for own, table in batches), places.astype(int)
        )
        survey.tables = [survey.table.append_column(UNIT, codes[UNIT])]
    template = Template(source, survey) if related.has_units else template
    if related.note != at_the_head.note:
        # What the first rows showed counts only where it crosses the new units.
        across = _at_the_head(template, estimate.theta).doubts
        later = (doubt for doubt in related.doubts if doubt not in at_the_head.doubts)
        survey.related = replace(related, doubts=(*across, *later))
    return template, estimate


def _at_the_head(template: Template, theta: Floats) -> Related:
    if template.survey.is_sorted_by_outcome or not (batch := template.head(theta)):
        return Related()
    head = batch.fit
    if template.survey.related.has_units:
        head = head.with_units(dependence_of(len(head.sample), {"cluster": recode(batch.units)}))
    rows = distinct_rows(head, copies := examine_copies(head))
    found, relation = examine_neighbours(head, head if rows is None else head.take(rows))
    related = Related(in_order=found, doubts=(copies.doubt,) if copies else ())
    if relation is None:
        return related
    if relation.is_open or not relation.scheme or not head.sample.dependence.is_rowwise:
        return replace(related, doubts=(*related.doubts, relation.doubt))
    total, block = template.survey.counts["rows"], len(head.sample) / relation.scheme.n_units
    run = int(np.clip(BLOCKS_PER_RUN * block, total / RUNS[1], max(total / RUNS[0], block)))
    note = replace(relation, units=f"runs of {run:,} neighbouring rows").note
    return Related(max(run, 2), found, note, relation.doubts, size=run)


def _in_the_sample(template: Template, theta: Floats, related: Related) -> Related:
    fit, places = _with_spare_columns(template, theta)
    others = [examine_nearby(fit, fit)[1], None if related.doubts else examine_copies(fit)]
    groups, total = examine_groups(fit, fit), template.survey.counts["rows"]
    if groups and groups.scheme and not _lies_within_runs(groups, places, related.run):
        names = FILE, *template.source.table.first_with_rows[1]
        if fit.sample.dependence.is_rowwise and groups.column in names and not others[1]:
            note = replace(groups, units=f"clusters by {groups.column!r}").note
            run, column = (2**ROW_BITS, "") if groups.column == FILE else (1, groups.column)
            size = total / groups.scheme.n_units
            related = replace(related, run=run, id_column=column, note=note, size=size)
        else:
            others.append(groups)
    doubts = (r.doubt for r in others if r and not _lies_within_runs(r, places, related.run))
    return replace(related, doubts=(*related.doubts, *doubts))


def _lies_within_runs(relation: Relation, places: Ints, run: int) -> bool:
    if relation.scheme is None:
        return False
    spans = pd.Series(places).groupby(relation.scheme.unit).agg(np.ptp)
    return bool(spans[spans > 0].quantile(0.9) < run / 2)


def _with_spare_columns(template: Template, theta: Floats) -> tuple[Fit, Ints]:
    """The random sample with the unused columns that could be ids or coordinates, and its places.
    Those columns are never stored."""
    fit = template.sample(theta).fit.take(slice(template.random_rows))
    source, places = template.source, template.sample_places[fit.sample.row]
    names = [n for n in source.table.label_columns(is_coordinate) if n not in source.columns.used]
    names = names[:MOST_SPARE]
    spare = pd.DataFrame(
        {n: v for n in names if (v := _spare_column(source, n, places)) is not None}
    )
    position = np.arange(len(places))
    columns = {name: values.array for name, values in spare.items() if not is_coordinate(str(name))}
    columns[FILE] = pd.Categorical([f"file {k}" for k in places >> ROW_BITS])
    sample = replace(
        fit.sample,
        hints=Hints(position, {str(name): values for name, values in columns.items()}),
        places=fit.sample.places or obvious_places(spare, position),
    )
    return replace(fit, sample=sample), places


def _spare_column(source: Source, name: str, places: Ints) -> pd.Series | None:
    """None if it cannot be read."""
    kinds = Kinds()

    def batches() -> Iterator[tuple[Ints, pa.Table]]:
        for piece in source.partitions.pieces:
            for own, table in source.table.batches(piece, [name], BATCH_ROWS[1]):
                kinds.note(table.schema, "")
                yield own, table

    try:
        return kinds.series(name, _at_places(batches(), places)[name])
    except InputError:
        return None


def _at_places(batches: Iterable[tuple[Ints, pa.Table]], places: Ints) -> pa.Table:
    """The batches come in the table's order."""
    wanted, parts = np.unique(places), []
    for own, table in batches:
        inside = wanted[slice(*np.searchsorted(wanted, [own[0], own[-1] + 1]))]
        taken = table.take(np.searchsorted(own, inside))
        parts.append(pa.table(list(map(spelled_out, taken.columns)), taken.column_names))
    return joined(parts).take(np.searchsorted(wanted, places))
