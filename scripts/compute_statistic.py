"""Compute a test's statistic, its terms and any analytic p-values."""

from _job import job

from misspec.settings import Settings
from misspec.study.stored_test import StoredTest
from misspec.tables.store import write_json, write_parquet

test = StoredTest(job.wildcards.method, job.input, Settings(**job.params["test"]))
numbers, terms = test.statistic()
write_parquet(job.output["contributions"], terms, job.record())
write_json(job.output["statistic"], {**numbers, **job.record()})
print(numbers)
