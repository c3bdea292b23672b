"""The finished fit: the sample at θ from all rows, with what a reader must know of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from misspec.dependence.clusters import check_cluster_sizes
from misspec.dependence.table import dependence_of
from misspec.diagnosis.checks.table import Checked, run_checks
from misspec.diagnosis.fit_record import fit_record
from misspec.doubts import Caution, Doubt
from misspec.errors import counted
from misspec.intake.readings import other_ways
from misspec.intake.rows import dropped_notes, preparation_notes
from misspec.methods.base import OUTCOME_WEIGHTS, skewness_doubts
from misspec.methods.effective_sample import EffectiveSample, weights_follow_outcome
from misspec.models.fit import About, Fit, Structure
from misspec.models.fitting import check_size, check_testable
from misspec.numerics.arrays import recode
from misspec.partitioned.estimate import Estimate, between_pieces
from misspec.partitioned.survey import COUNTED_CLUSTERS
from misspec.partitioned.template import Batch, Template
from misspec.structure.groups import FEWEST_GROUPS
from misspec.structure.relation import UNLESS_INDEPENDENT
from misspec.tables.store import Arrays, Record

# Sums get no correction for leverage, so they need so many events, and so many for each parameter.
FEWEST_EVENTS, EVENTS_PER_PARAMETER = 200, 50
PIECES_PVALUE = 0.001
# A coefficient that still moves an index this far, with nothing left to gain, has no limit.
SEPARATED_MOVE = 0.5
BETWEEN_FILES = Doubt(
    "The mean residual differs from file to file, so a file's rows may share shocks.",
    f"Declare the groups that share them as `cluster`. {UNLESS_INDEPENDENT}",
    "rejection",
)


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
        return bool(len(self.template.survey.clusters)) or self.template.survey.related.has_units

    @property
    def n_clusters(self) -> int | None:
        clusters = self.template.survey.clusters
        if len(clusters) < COUNTED_CLUSTERS:
            return len(clusters) or None
        return round((len(clusters) - 1) * 2.0**64 / float(clusters[-1]))

    @property
    def units(self) -> float:
        return self.n_clusters or self.rows / self.template.survey.related.size

    @property
    def impossible(self) -> int:
        return int(self.sums["impossible"])

    @cached_property
    def checked(self) -> Checked:
        in_order = self.template.survey.related.in_order
        fit = replace(self.random, structure=Structure(in_order))
        if self.template.survey.related.has_units:
            runs = recode(self.sample.units[: len(fit.sample)])
            fit = fit.with_units(dependence_of(len(runs), {"cluster": runs}))
        return run_checks(fit)

    @cached_property
    def about(self) -> About:
        template, about = self.template, self.sample.fit.about
        notes = [note for note in about.notes if note not in template.specification.chosen.notes]
        about = replace(about, notes=(*notes, *self._notes()), impossible=())
        return about.remarked(cautions=self._cautions())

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
        yield from preparation_notes(self.template.source.request.roles)
        yield from filter(None, [template.survey.related.note])
        missing = sorted(template.survey.missing.items())
        yield from dropped_notes(
            {f"{name!r} is missing": count for name, count in missing} if self.n_dropped else {}
        )
        if len(template.survey.clusters) == COUNTED_CLUSTERS:
            yield "The number of clusters is an estimate, good to 1%."
        sizes = self.sums["group_rows"]
        if len(template.survey.clusters):
            yield from (few.cause for few in check_cluster_sizes(sizes[sizes > 0]))
        if self.impossible:
            yield "An outcome that was predicted to be impossible sets the p-value, by itself."

    def _cautions(self) -> Iterator[Caution]:
        model, sample, survey = self.template.model, self.sample.fit, self.template.survey
        yield from model.check(sample.moments) if sample.traits.is_fixed else ()
        yield from (way.doubt for way in other_ways(sample))
        yield from survey.related.doubts
        total, squares = self.sums["weights"]
        events, parameters = self.rows - int(self.sums["extremes"].max()), len(self.estimate.theta)
        effective = EffectiveSample(
            self.rows, parameters, events, float(total**2 / squares / self.rows)
        )
        if effective.effective_events < max(FEWEST_EVENTS, EVENTS_PER_PARAMETER * parameters):
            cause = f"With {effective}, a test in batches can reject a right model too often."
            yield Doubt(cause, "Load the table, or a sample of the commoner outcome's rows.")
        yield from skewness_doubts(self.sums["error_powers"])
        if self.estimate.move > SEPARATED_MOVE:
            yield (
                "Separation: some terms predict the outcome perfectly, so their coefficients have "
                "no finite estimate. Those rows carry no evidence."
            )
        if weights_follow_outcome(self.random):
            yield OUTCOME_WEIGHTS
        # A few large files are an omitted variable, and no dependence.
        is_open = len(survey.pieces) >= FEWEST_GROUPS and not sample.sample.is_independent
        is_open &= not (self.is_clustered or survey.is_sorted_by_outcome)
        if is_open and between_pieces(self.sums) < PIECES_PVALUE:
            yield BETWEEN_FILES
