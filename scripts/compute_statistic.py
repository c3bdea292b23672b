"""Compute a test's statistic, its terms and any analytic p-values."""

from _job import job

from misspec.settings import Settings
from misspec.study.stored_test import StoredTest
from misspec.tables.store import write_json, write_parquet

test = StoredTest(job.wildcards.method, job.input, Settings(**job.params["test"]))
numbers, terms = test.statistic()
record = job.record()
write_parquet(job.output["contributions"], terms, record)
write_json(job.output["statistic"], {**numbers, **record})
print(numbers)
