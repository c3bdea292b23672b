"""Estimate θ on all rows or on the training rows, and store the residuals and gradient there."""

from _job import job

from misspec.intake.readings import fit_with_readings
from misspec.intake.table import specify
from misspec.models.fitting import refit_on
from misspec.study.files import load_split, save_checked_fit
from misspec.study.stored_table import load_request

specification = specify(load_request(job.params["dataset"], job.input["data"]))
model, fit = specification.model, fit_with_readings(specification)
refit = None
if job.wildcards.rows == "train":
    refit = refit_on(model, fit, load_split(job.input["split"], fit.sample).train)
fit = save_checked_fit(job.output["theta"], job.output["moments"], fit, job.record(), refit)
print(fit.about.description, *fit.about.cautions, *fit.about.doubts, *fit.about.notes, sep="\n")
