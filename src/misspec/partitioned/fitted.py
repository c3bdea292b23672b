"""The finished fit: the sample at θ from all rows, with what a reader must know of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from misspec.dependence.clusters import check_cluster_sizes
from misspec.diagnosis.checks.dependence import check_dependence
from misspec.diagnosis.checks.table import Checked, run_checks
from misspec.diagnosis.concluding import fit_record
from misspec.errors import SETTLE, counted
from misspec.intake.rows import dropped_notes
from misspec.methods.base import COPIES, OUTCOME_WEIGHTS, skewness_cautions
from misspec.methods.effective_sample import EffectiveSample, weights_follow_outcome
from misspec.models.fit import About, Fit
from misspec.models.fitting import check_size, check_testable
from misspec.partitioned.estimate import Estimate, between_pieces
from misspec.partitioned.survey import COUNTED_CLUSTERS
from misspec.partitioned.template import Batch, Template
from misspec.structure.stage import with_neighbours
from misspec.tables.store import Arrays, Record

# Sums get no correction for leverage, so they need so many events, and so many for each parameter.
FEWEST_EVENTS, EVENTS_PER_PARAMETER = 200, 50
PIECES_PVALUE = 0.001
# A coefficient that still moves an index this far, with nothing left to gain, has no limit.
SEPARATED_MOVE = 0.5
UNTRUSTED = "so the p-value cannot be trusted. Declare the groups that share shocks as `cluster`."


@dataclass(frozen=True)
class Fitted:
    template: Template
    estimate: Estimate
    # These are the last pass's.
    sums: Arrays

    @cached_property
    def sample(self) -> Batch:
        batch = self.template.sample(self.estimate.theta)
        check_size(self.rows, self.n_dropped, len(self.estimate.theta))
        check_testable(batch.fit)
        return batch

    @cached_property
    def random(self) -> Fit:
        """The sample without the rows that were kept for their levels or their extremes."""
        return self.sample.fit.take(slice(self.template.random_rows))

    @property
    def rows(self) -> int:
        return int(self.sums["group_rows"].sum())

    @property
    def n_dropped(self) -> int:
        return self.template.survey.counts["rows"] - self.rows

    @property
    def is_clustered(self) -> bool:
        return bool(len(self.template.survey.clusters))

    @property
    def n_clusters(self) -> int | None:
        clusters = self.template.survey.clusters
        if len(clusters) < COUNTED_CLUSTERS:
            return len(clusters) or None
        return round((len(clusters) - 1) * 2.0**64 / float(clusters[-1]))

    @property
    def impossible(self) -> int:
        return int(self.sums["impossible"])

    @cached_property
    def _head(self) -> Fit | None:
        return (
            with_neighbours(batch.fit)
            if (batch := self.template.head(self.estimate.theta))
            else None
        )

    @cached_property
    def checked(self) -> Checked:
        checked = run_checks(self.random)[1]
        checks = {name: check for name, check in checked.checks.items() if name != "dependence"}
        found = self._head and not self._is_sorted_by_outcome and check_dependence(self._head)
        return replace(checked, checks=({"dependence": found} if found else {}) | checks)

    @cached_property
    def about(self) -> About:
        template, about = self.template, self.sample.fit.about
        of_sample = [
            *about.cautions,
            *(template.model.check(self.sample.fit.moments) if self.random.traits.is_fixed else ()),
        ]
        cautions = (*(f"In a sample of the rows: {text}" for text in of_sample), *self._cautions())
        notes = [note for note in about.notes if note not in template.specification.chosen.notes]
        return replace(about, notes=(*notes, *self._notes()), cautions=cautions, impossible=())

    @property
    def record(self) -> Record:
        counts = {"nobs": self.rows, "n_dropped": self.n_dropped, "n_clusters": self.n_clusters}
        return fit_record(self.sample.fit, self.checked, self.about, **counts)

    def _notes(self) -> Iterator[str]:
        template, partitions = self.template, self.template.source.partitions
        yield (
            f"The table was read in batches, from {counted(len(partitions.files), 'file')}. A "
            f"random sample of {template.random_rows:,} rows set the scales and any spline's "
            "knots, and serves the further checks."
        )
        yield from partitions.notes
        missing = sorted(template.survey.missing.items())
        yield from dropped_notes(
            {f"{name!r} is missing": count for name, count in missing} if self.n_dropped else {}
        )
        if len(template.survey.clusters) == COUNTED_CLUSTERS:
            yield "The number of clusters is an estimate, good to 1%."
        if self.impossible:
            yield "An outcome that was predicted to be impossible sets the p-value, by itself."

    def _cautions(self) -> Iterator[str]:
        total, squares = self.sums["weights"]
        events, parameters = self.rows - int(self.sums["extremes"].max()), len(self.estimate.theta)
        effective = EffectiveSample(
            self.rows, parameters, events, float(total**2 / squares / self.rows)
        )
        if effective.effective_events < max(FEWEST_EVENTS, EVENTS_PER_PARAMETER * parameters):
            yield f"With {effective}, a test in batches can reject a right model too often."
        yield from skewness_cautions(self.sums["error_powers"])
        if self.estimate.move > SEPARATED_MOVE:
            yield (
                "Separation: some terms predict the outcome perfectly, so their coefficients have "
                "no finite estimate. Those rows carry no evidence."
            )
        if self.is_clustered:
            sizes = self.sums["group_rows"]
            yield from (
                text.removesuffix(f" {SETTLE}") for text in check_cluster_sizes(sizes[sizes > 0])
            )
        if weights_follow_outcome(self.random):
            yield OUTCOME_WEIGHTS
        if not self._is_sorted_by_outcome:
            yield from self._dependence_cautions()

    def _dependence_cautions(self) -> Iterator[str]:
        if self._head and (found := self._head.neighbours) and found.are_dependent:
            yield (
                COPIES
                if found.is_from_copies
                else f"The rows look serially dependent, {UNTRUSTED} {found.summary}"
            )
        elif not self.is_clustered and between_pieces(self.sums) < PIECES_PVALUE:
            yield (
                "The mean residual differs from file to file. If the covariates explain that, the "
                f"model is wrong. If not, a file's rows are dependent, {UNTRUSTED}"
            )

    @cached_property
    def _is_sorted_by_outcome(self) -> bool:
        """Then neighbours are alike, and files differ, for no fault of the rows."""
        ranges = sorted(own[1:] for own in self.template.survey.pieces.values() if own[1:])
        return len(ranges) > 1 and all(one[1] <= other[0] for one, other in pairwise(ranges))
