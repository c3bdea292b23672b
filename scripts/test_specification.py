"""Fit and test one specification, and repair it if that is asked for."""

from _job import job

from misspec.intake.table import specify
from misspec.repairs.procedure import Repair
from misspec.settings import Settings
from misspec.study.stored_table import load_request
from misspec.study.whole_steps import save_repair, save_tested
from misspec.tables.store import under
from misspec.user_code import load_reference

request = load_request(job.params["dataset"], job.input["data"])
settings, record = Settings(**job.params["test"]), job.record()
learner = job.params["learner"] and load_reference(job.params["learner"])
found = save_tested(
    job.output, specify(request), settings, record, job.params["tolerance"], learner
)
print(found.withheld or f"p = {found.pvalue}")
if repaired := under("repair_", job.output):
    # The repair has no learner of the user's.
    record["settings"] = job.params | {"learner": None}
    save_repair(repaired, Repair(request, settings, job.params["effects"]), found, record)
