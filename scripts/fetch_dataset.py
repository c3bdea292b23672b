"""Read or download one data set, and store it as a typed table."""

from _job import job

from misspec.study.sources import load_table
from misspec.tables.store import write_parquet

mirror = job.input["mirror"].parent if "mirror" in job.input else None
table = load_table(job.params["dataset"], mirror, job.params["download"])
write_parquet(job.output["data"], table.frame, {"notes": table.notes, **job.record()})
print(f"{len(table.frame)} rows, {table.frame.shape[1]} columns", *table.notes, sep="\n")
