"""Repair a model, store each step, and test the result."""

from _job import job

from misspec.diagnosis.verdict import Conclusion
from misspec.repairs.procedure import Repair
from misspec.settings import Settings
from misspec.study.stored_table import load_request
from misspec.study.whole_steps import save_repair
from misspec.tables.store import read_json

request = load_request(job.params["dataset"], job.input["data"])
work = Repair(request, Settings(**job.params["test"]), job.params["effects"])
before = Conclusion.from_record(read_json(job.input["bootstrap"]))
save_repair(job.output, work, before, job.record())
