"""Choose the training rows and the test rows."""

from _job import job

from misspec.dependence.split import split_rows
from misspec.models.fitting import fit_model
from misspec.study.files import save_split
from misspec.study.sources import model_of
from misspec.tables.store import read_parquet

# Blocks of time take their length from the residuals.
sample = fit_model(model_of(job.params["dataset"], read_parquet(job.input["data"])[0])).sample
split = split_rows(sample.dependence, job.params["train_share"], job.params["seed"])
save_split(job.output["split"], split, sample, job.record())
print(f"{len(split.train)} training rows, {len(split.test)} test rows")
