"""Run one chunk of replications of one design."""

from _job import job

from misspec.simulation.replicate import run_chunk
from misspec.tables.store import write_parquet

first, last = map(int, job.wildcards.chunk.split("-"))
table = run_chunk(
    job.params["cell"], range(first, last + 1), job.params["seed"], job.params["n_boot"]
)
write_parquet(job.output["pvalues"], table, job.record())
for error, count in table.loc[table["error"] != "", "error"].value_counts().items():
    print(f"{count} p-values are missing: {error}")
