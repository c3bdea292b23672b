"""The model as the sample fixes it, and the same model on any batch of the table's rows."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from misspec.errors import InputError, Refusal
from misspec.intake.columns import retyped
from misspec.intake.formula.matrices import evaluate
from misspec.intake.formula.new_rows import Designer
from misspec.intake.formula.source import FormulaSpecification, specify_formula
from misspec.intake.predictions import model_of_predictions
from misspec.models.choice import model_for
from misspec.models.covariates import Variable
from misspec.models.design import Design
from misspec.models.fit import Fit
from misspec.models.fitting import check_size, fit_at
from misspec.models.glm import name_of
from misspec.numerics.arrays import ALL_ROWS, Floats, Ints, run_starts
from misspec.numerics.threads import thread_map
from misspec.partitioned.source import MOST_THREADS, UNIT, Source
from misspec.partitioned.survey import BOOKKEEPING, HEAD, PLACE, RANDOM, STRATUM, Survey
from misspec.partitioned.totals import Totals
from misspec.tables.declared import TEXT, joined, spelled_out
from misspec.tables.partitions import Piece
from misspec.tables.store import Arrays

# Rows or clusters are assigned at random to so many groups, which each share a multiplier.
# It is a power of two, so that a mask can assign them.
GROUPS = 256
# So few clusters are assigned in turn, so that the groups stay even.
ASSIGNED_IN_TURN = 20 * GROUPS


@dataclass(frozen=True)
class Batch:
    """Some rows at one θ. Each has a unit's priority and a group."""

    fit: Fit
    units: Ints
    group: Ints
    groups: int
    # The weights are relative to the sample's mean weight.
    root_weights: Floats | None
    # The factors' codes are the sample's. A level that it lacks is -1.
    variables: dict[str, Variable]
    piece: int = 0

    @cached_property
    def starts(self) -> Ints:
        return run_starts(self.group)

    def by_group(self, values: Any) -> Floats:
        """The sums along the last axis. The rows must be in the order of their groups."""
        return self.spread_out(np.add.reduceat(values, self.starts, axis=-1, dtype=float))

    def products_by_group(self, columns: Floats, values: Floats) -> Floats:
        """Columns × groups: the sums of rows × columns, times the values."""
        ends = pairwise([*self.starts.tolist(), len(values)])
        return self.spread_out(np.array([values[a:b] @ columns[a:b] for a, b in ends]).T)

    def spread_out(self, present: Floats) -> Floats:
        """From a column for each group that has rows here, to one for every group."""
        every = np.zeros((*present.shape[:-1], self.groups), dtype=present.dtype)
        every[..., self.group[self.starts]] = present
        return every


class Template:
    """The sample has the random rows first, in the order of their units' priorities."""

    def __init__(self, source: Source, survey: Survey) -> None:
        if (related := survey.related).has_units:
            source = replace(source, run=related.run, id_column=related.id_column)
        self.source, self.survey, kept = source, survey, survey.table
        if source.request.roles.subset and not survey.counts["rows"]:
            raise InputError("`subset`: no row meets it.")
        check_size(survey.counts["complete"], survey.counts["rows"] - survey.counts["complete"], 0)
        places, strata = (kept[name].to_numpy().astype(np.int64) for name in (PLACE, STRATUM))
        kept = kept.drop_columns(list(BOOKKEEPING))
        for j, column in enumerate(kept.schema):
            if column.type == pa.string():
                kept = kept.set_column(j, column.name, kept[j].dictionary_encode().cast(TEXT))
        random = np.flatnonzero(strata == RANDOM)
        others = np.flatnonzero(~np.isin(strata, (RANDOM, HEAD)))
        random = random[np.argsort(source.units(places, kept)[random], kind="stable")]
        rows = np.append(random, others)
        rows = rows[np.sort(np.unique(places[rows], return_index=True)[1])]
        self._sample, self._head = (
            (places[r], kept.take(r)) for r in (rows, np.flatnonzero(strata == HEAD))
        )
        # Put before a batch, these give it the levels, the types and the ranges of all rows.
        anchors = others[np.unique(strata[others], return_index=True)[1]]
        self._anchors = places[anchors], kept.take(anchors)
        with self._naming_rows(places[rows]):
            text = _without_units(self._sample[1])
            frame = survey.kinds.frame(
                pa.table(list(map(spelled_out, text.columns)), text.column_names)
            )
            self.specification = specify_formula(source.request_on(frame))
            self.model: Any = self.specification.model.with_dispersion(ALL_ROWS)
        typed = zip(frame.columns, frame.dtypes, self.specification.data.dtypes, strict=False)
        # The sample settles which text holds numbers or dates.
        self._quantities = [name for name, then, now in typed if then.kind != now.kind]
        self.random_rows = int(np.searchsorted(self.specification.chosen.row, len(random)))
        self._spec = None if self.model.traits.is_fixed else Designer(self.specification).spec
        self._refuse_summaries()
        self.groups = min(len(survey.clusters), GROUPS) or GROUPS

    @property
    def sample_places(self) -> Ints:
        return self._sample[0]

    def sample(self, theta: Floats) -> Batch:
        places, table = self._sample
        return self._batch(fit_at(self.model, theta), places, self.source.units(places, table))

    def head(self, theta: Floats) -> Batch | None:
        """The table's first rows, in their own order."""
        return self._on(*self._head, theta, is_grouped=False)

    def add_up(
        self, function: Callable[[Batch], Arrays], theta: Floats, pieces: list[Piece]
    ) -> Totals:
        totals = Totals()

        def add(piece: Piece) -> None:
            for places, table in self.source.batches(piece, len(theta)):
                if batch := self._on(places, table, theta):
                    with np.errstate(invalid="ignore"):
                        totals.add(function(replace(batch, piece=piece.number)))

        # Threads that change the warning filters at once could leave them changed.
        with warnings.catch_warnings():
            thread_map(add, pieces, MOST_THREADS)
        return totals

    def _on(
        self, places: Ints, table: pa.Table, theta: Floats, is_grouped: bool = True
    ) -> Batch | None:
        count = len(self._anchors[0])
        units = np.append(np.zeros(count, dtype=np.uint64), self.source.units(places, table))
        places, table = np.append(self._anchors[0], places), joined([self._anchors[1], table])
        if is_grouped:
            order = np.argsort(self._group_of(units[count:]), kind="stable")
            order = np.append(np.arange(count), count + order)
            places, units, table = places[order], units[order], table.take(order)
        with self._naming_rows(places):
            request = self.source.request_on(self._frame(table))
            specification = specify_formula(request, self._design)
            fit = fit_at(self._model_from(specification), theta)
        own = slice(int(np.searchsorted(fit.sample.row, count)), None)
        return self._batch(fit.take(own), places, units) if own.start < len(fit.sample) else None

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        frame = self.survey.kinds.frame(_without_units(table))
        for name in self._quantities:
            frame[name] = retyped(name, frame[name].astype(object), any_kind=True)[0]
            if frame[name].dtype.kind not in "fM":
                raise InputError(f"The column {name!r} holds both words and numbers or dates.")
        return frame

    def _batch(self, fit: Fit, places: Ints, units: Ints) -> Batch:
        weights, row = fit.sample.weights, fit.sample.row
        root = None if weights is None else np.sqrt(weights / self.model.sample.weights.mean())
        known = {variable.name: variable for variable in self.model.sample.covariates.variables}
        variables = {}
        for variable in (v for v in fit.sample.covariates.variables if v.name in known):
            if (levels := known[variable.name].levels) is not None:
                codes = pd.Index(levels).get_indexer(pd.Index(variable.levels or ()))[
                    variable.values
                ]
                variable = replace(variable, values=codes, levels=levels)
            variables[variable.name] = variable
        impossible = places[[k for k in fit.about.impossible if k >= row[0]]]
        fit = replace(fit, about=replace(fit.about, impossible=tuple(impossible.tolist())))
        group = self._group_of(units[row]).astype(int)
        return Batch(fit, units[row], group, self.groups, root, variables)

    def _group_of(self, units: Ints) -> Ints:
        clusters = self.survey.clusters
        numbers = (
            np.searchsorted(clusters, units) if 0 < len(clusters) <= ASSIGNED_IN_TURN else units
        )
        return (numbers & (GROUPS - 1)).astype(np.uint16)

    def _design(self, frame: pd.DataFrame, row: Ints) -> Design:
        side, helpers = self.specification.parsed.regressors, self.specification.helpers
        return self.model.design.on(evaluate(side, frame, row, helpers, spec=self._spec)[0])

    def _model_from(self, specification: FormulaSpecification) -> Any:
        """What a model chooses from its rows is kept as the sample chose it."""
        regression, options, model = specification.regression, specification.options, self.model
        if not model.traits.is_fixed:
            built: Any = model_for(regression, options)
        else:
            if options.family == "gaussian" and regression.offset is None:
                options = options.model_copy(update={"family": name_of(model.distribution)})
                regression = replace(
                    regression, offset=None if model.choices else np.zeros(len(regression.sample))
                )
            built = model_of_predictions(regression, options, specification.chosen, is_part=True)
        return replace(built, **model.choices)

    def _refuse_summaries(self) -> None:
        """A term that reads other rows would change from batch to batch."""
        whole = self.specification
        for code in (code for code, reads in whole.derived.stands_for.items() if reads == (code,)):
            raise Refusal(
                f"{code} reads other rows, so it cannot be read in batches. Store it as a column."
            )
        rows = np.arange(len(self._sample[0]))[::3]
        places, table = self._sample[0][rows], self._sample[1].take(rows)
        with self._naming_rows(places := np.append(self._anchors[0], places)):
            request = self.source.request_on(self._frame(joined([self._anchors[1], table])))
            part = specify_formula(request, self._design)
        there = pd.Index(self._sample[0][whole.chosen.row]).get_indexer(places[part.chosen.row])
        for name, (one, other) in _compared(whole, part).items():
            if (there < 0).any() or not np.allclose(
                one[there], other, atol=1e-8 * np.abs(one).max(initial=0)
            ):
                raise Refusal(
                    f"{name} depends on a whole column, so it cannot be read in batches. "
                    "Store it as a column, or write its constants into the formula."
                )

    @contextmanager
    def _naming_rows(self, places: Ints) -> Iterator[None]:
        """An error counts the rows at hand, and the user needs a file's."""
        try:
            yield
        except InputError as error:
            pattern, described = r"data row (\d+)( \(\d+ in all\))?", self.source.described
            text, count = re.subn(
                pattern, lambda m: described(int(places[int(m[1]) - 1])), str(error)
            )
            if not count and places[-1] not in self._sample[0][-1:]:
                text = f"{self.source.files_of(places[len(self._anchors[0]) :])}: {text}"
            raise type(error)(text) from None


def _without_units(table: pa.Table) -> pa.Table:
    return table.select([name for name in table.column_names if name != UNIT])


def _compared(
    whole: FormulaSpecification, part: FormulaSpecification
) -> dict[str, tuple[Floats, Floats]]:
    one, other = whole.regression, part.regression
    pairs = {"The outcome": (one.outcomes, other.outcomes)}
    if one.offset is not None and other.offset is not None:
        pairs["The offset"] = one.offset, other.offset
    columns = zip(one.design.names, one.design.matrix.T, other.design.matrix.T, strict=True)
    return pairs | {f"The term {name}": (first, second) for name, first, second in columns}
