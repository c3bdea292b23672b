"""Choose the training rows and the test rows."""

from _job import job

from misspec.dependence.split import split_rows
from misspec.study.files import load_fit, save_split

# Blocks of time take their length from the residuals, so the split follows the fit.
sample = load_fit(job.input["theta"], job.input["moments"]).sample
split = split_rows(sample.dependence, job.params["train_share"], job.params["seed"])
save_split(job.output["split"], split, sample, job.record())
print(f"{len(split.train)} training rows, {len(split.test)} test rows")
