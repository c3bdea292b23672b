"""Read or download one data set, and store the columns that the study uses."""

from _job import job

from misspec.study.sources import load_table
from misspec.study.stored_table import save_table

mirror = job.input["mirror"].parent if "mirror" in job.input else None
models = job.params["models"]
whole = load_table(job.params["dataset"], mirror, job.params["download"], models)
table = save_table(job.output["data"], whole, models, job.record())
print(f"{len(table.frame)} rows, {table.frame.shape[1]} columns", *table.notes, sep="\n")
