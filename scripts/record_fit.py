"""Keep the last step of the fit, and run the further checks there."""

from _job import job

from misspec.study.stored_sums import load_fitted, save_estimate
from misspec.tables.store import write_json

fitted = load_fitted(job.input, job.params)
save_estimate(job.output["fit"], fitted.estimate, fitted.sums, job.record())
write_json(job.output["theta"], {**fitted.record, "passes": fitted.estimate.steps, **job.record()})
print(fitted.about.description, *fitted.about.cautions, *fitted.about.notes, sep="\n")
