"""Draw a statistic's null distribution, and find its p-value."""

from _job import job

from misspec.settings import Settings
from misspec.study.steps import save_bootstrap
from misspec.study.stored_test import load_test
from misspec.user_code import load_reference

test = load_test(job.wildcards.method, job.input, Settings(**job.params["test"]))
learner = job.params["learner"] and load_reference(job.params["learner"])
asked = job.params["tolerance"], job.params["is_named"], learner
found = save_bootstrap(job.output, test, job.record(revision=test.revision), *asked)
print(found.withheld or f"p = {found.pvalue} from {len(test.draws)} draws")
