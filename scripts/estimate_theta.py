"""Estimate θ on all rows or on the training rows, and store the residuals and gradient there."""

from _job import job

from misspec.models.fitting import refit_on
from misspec.structure.stage import settled_fit
from misspec.study.files import load_split, save_checked_fit
from misspec.study.sources import model_of
from misspec.study.stored_table import load_frame, with_stored_sites

model = model_of(job.params["dataset"], load_frame(job.input["data"]))
fit = with_stored_sites(settled_fit(model), job.input["data"])
refit = None
if job.wildcards.rows == "train":
    refit = refit_on(model, fit, load_split(job.input["split"], fit.sample).train)
fit = save_checked_fit(job.output["theta"], job.output["moments"], fit, job.record(), refit)
print(fit.about.description, *fit.about.cautions, *fit.about.notes, sep="\n")
