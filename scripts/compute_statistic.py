"""Compute a test's statistic, its terms and any analytic p-values."""

from _job import job

from misspec.settings import Settings
from misspec.study.steps import save_statistic
from misspec.study.stored_test import load_test

# The statistic does not depend on the number of draws.
settings = Settings(**job.params["test"]).changed(n_boot=0)
test = load_test(job.wildcards.method, job.input, settings)
save_statistic(job.output, test, job.record(revision=test.revision), job.params["is_named"])
print(f"statistic = {test.statistic}")
