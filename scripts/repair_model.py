"""Repair a model, store each step, and test the result."""

from _job import job

from dataclasses import replace

from misspec.diagnosis.verdict import Conclusion, FitSummary
from misspec.intake.readings import fit_with_readings
from misspec.methods.procedure import run_test
from misspec.methods.table import DEFAULT_METHOD
from misspec.repairs.procedure import Repair
from misspec.settings import Settings
from misspec.study.files import save_checked_fit
from misspec.study.steps import save_bootstrap, save_direction, save_statistic
from misspec.study.stored_table import load_request
from misspec.tables.store import read_json, write_json, write_parquet

settings = Settings(**job.params["test"])
work = Repair(
    load_request(job.params["dataset"], job.input["data"]), settings, job.params["effects"]
)
repaired = work.run(Conclusion.from_record(read_json(job.input["bootstrap"])), print)

fit = fit_with_readings(repaired)
fit = save_checked_fit(job.output["theta"], job.output["moments"], fit, job.record())
test = run_test(DEFAULT_METHOD, repaired.model, fit, settings)
record = job.record(revision=test.revision)
save_direction(job.output, test, record)
save_statistic(job.output, test, record)
conclusion = save_bootstrap(job.output, test, record)

conclusion = replace(conclusion, warnings=[*fit.about.cautions, *conclusion.warnings])
account = work.account(conclusion, FitSummary.from_fit(read_json(job.output["theta"])).checks)
for name, table in zip(("held_out", "effects"), work.tables(), strict=True):
    write_parquet(job.output[name], table, record)
write_json(job.output["repair"], {**account.to_dict(), **record})
print(account.last.formula)
