"""Merge the surveys into one sample, and start θ from it."""

from _job import job

from misspec.numerics.memory import bytes_for
from misspec.partitioned.related import settled_template
from misspec.partitioned.survey import Survey
from misspec.study.stored_sums import load_survey, save_estimate, source_of
from misspec.tables.store import read_parquet_record, write_table

survey, sources = Survey(), dict[str, str]()
for path in job.inputs("surveys"):
    survey.add(load_survey(path))
    sources |= read_parquet_record(path)["sources"]
template, estimate = settled_template(source_of(job.params), survey)
# Every later job builds the model on the sample, and the rules ask for memory by this.
needed = bytes_for(len(template.sample_places), len(estimate.theta)), 0
record = job.record(survey=survey.record, sources=sources, notes=[], bytes=needed)
write_table(job.output["data"], survey.table, record)
save_estimate(job.output["fit"], estimate, {}, job.record())
print(f"{survey.counts['rows']} rows, of which {template.random_rows} were drawn")
