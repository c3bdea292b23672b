"""Count one group of files' rows, and keep a sample of them."""

from _job import job

from misspec.partitioned.survey import survey_pieces
from misspec.study.stored_sums import pieces_of, source_of
from misspec.tables.store import write_table

source = source_of(job.params)
pieces = pieces_of(source, job.wildcards.group)
survey = survey_pieces(source, pieces)
sources = job.checksums(job.inputs("files"))
# The next rule asks for memory by these.
size = {"levels": survey.levels, "added_columns": survey.added_columns(source)}
record = job.record(survey=survey.record, sources=sources, **size)
write_table(job.output["survey"], survey.table, record)
print(f"{survey.counts['rows']} rows")
