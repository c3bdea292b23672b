"""Learn where a test looks."""

from _job import job

from misspec.settings import Settings
from misspec.study.stored_test import load_test
from misspec.tables.store import write_parquet
from misspec.user_code import load_reference

test = load_test(job.wildcards.method, job.input, Settings(**job.params["test"]))
test.learn(job.params["learner"] and load_reference(job.params["learner"]))
table, details = test.learned()
write_parquet(job.output["direction"], table, {**details, **job.record(revision=test.revision)})
print(f"{len(table)} rows", details)
