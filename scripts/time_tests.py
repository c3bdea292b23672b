"""Measure the paper's running-time table."""

from _job import job

from misspec.simulation.timing import hardware, time_tests
from misspec.tables.store import write_json

rows = time_tests(job.params["replications"], job.params["seed"]).to_dict("records")
write_json(job.output["timing"], {"rows": rows, "hardware": hardware(), **job.record()})
