"""Estimate θ on all rows or on the training rows, and store the residuals and gradient there."""

from _job import job

from dataclasses import asdict

from misspec.diagnosis.checks.table import run_checks
from misspec.models.fitting import fit_model, refit_on
from misspec.study.files import load_split, save_fit
from misspec.study.sources import model_of
from misspec.tables.store import read_parquet

model = model_of(job.params["dataset"], read_parquet(job.input["data"])[0])
fit, checks = run_checks(fit_model(model))
if job.wildcards.rows == "train":
    fit = refit_on(model, fit, load_split(job.input["split"], fit.sample).train)
record = {"checks": {name: asdict(check) for name, check in checks.items()}, **job.record()}
save_fit(job.output["theta"], job.output["moments"], fit, record)
print(fit.about.description, *fit.about.cautions, *fit.about.notes, sep="\n")
