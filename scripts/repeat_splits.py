"""Run one test again under many seeds, in one job."""

from _job import job

from misspec.settings import Settings
from misspec.study.files import load_fit
from misspec.study.repeats import repeat_splits
from misspec.study.sources import model_of
from misspec.study.stored_table import load_frame
from misspec.tables.store import write_parquet
from misspec.user_code import load_reference

fit, model = load_fit(job.input["theta"], job.input["moments"]), None
if "data" in job.input:
    model = model_of(job.params["dataset"], load_frame(job.input["data"]))
learner = job.params["learner"] and load_reference(job.params["learner"])
settings = Settings(**job.params["test"])
asked = job.params["count"], learner, job.params["is_named"]
table = repeat_splits(model, fit, job.wildcards.method, settings, *asked)
write_parquet(job.output["splits"], table, job.record())
