"""Repair a model, store each step, and test the result."""

from _job import job

from misspec.diagnosis.findings import Finding, Gap
from misspec.methods.procedure import run_test
from misspec.methods.table import DEFAULT_METHOD
from misspec.repairs.procedure import Repair
from misspec.settings import Settings
from misspec.structure.stage import settled_fit
from misspec.study.files import save_checked_fit
from misspec.study.sources import request_of
from misspec.study.steps import save_bootstrap, save_direction, save_statistic
from misspec.study.stored_table import load_frame, with_stored_sites
from misspec.tables.store import read_json, write_json, write_parquet

settings, before = Settings(**job.params["test"]), read_json(job.input["bootstrap"])
work = Repair(
    request_of(job.params["dataset"], load_frame(job.input["data"])),
    settings,
    job.params["effects"],
)
findings = [Finding.from_dict(finding) for finding in before["findings"]]
model = work.run(before["pvalue"], findings, print).model

fit = with_stored_sites(settled_fit(model), job.input["data"])
fit = save_checked_fit(job.output["theta"], job.output["moments"], fit, job.record())
test = run_test(DEFAULT_METHOD, model, fit, settings)
record = job.record(revision=test.revision)
for save in (save_direction, save_statistic, save_bootstrap):
    save(job.output, test, record)

gap = read_json(job.output["bootstrap"])["gap"]
account = work.account(
    test.pvalue, gap and Gap(**gap), [*fit.about.cautions, *test.warnings("bootstrap")]
)
for name, table in zip(("held_out", "effects"), work.tables(), strict=True):
    write_parquet(job.output[name], table, record)
write_json(job.output["repair"], {**account.to_dict(), **record})
print(account.last.formula)
