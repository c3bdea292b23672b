"""Compute a test's statistic, its terms and any analytic p-values."""

from _job import job

from misspec.methods.wild import analytic_results
from misspec.settings import Settings
from misspec.study.stored_test import load_test
from misspec.tables.store import write_json, write_parquet

# The statistic does not depend on the number of draws.
settings = Settings(**job.params["test"]).changed(n_boot=0)
test = load_test(job.wildcards.method, job.input, settings)
terms, details = test.terms()
numbers = {"statistic": test.statistic, **details}
if analytic := analytic_results(test):
    numbers["analytic"] = analytic
record = job.record(revision=test.revision)
write_parquet(job.output["contributions"], terms, record)
write_json(job.output["statistic"], {**numbers, **record})
print(numbers)
