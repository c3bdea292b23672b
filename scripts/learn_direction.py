"""Learn where a test looks."""

from _job import job

from misspec.settings import Settings
from misspec.study.steps import save_direction
from misspec.study.stored_test import load_test
from misspec.user_code import load_reference

test = load_test(job.wildcards.method, job.input, Settings(**job.params["test"]))
test.learn(job.params["learner"] and load_reference(job.params["learner"]))
save_direction(job.output, test, job.record(revision=test.revision))
