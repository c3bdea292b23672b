"""Measure the paper's running-time table."""

from _job import job

from misspec.reports.exports import write_csv
from misspec.simulation.timing import hardware, time_tests
from misspec.tables.store import write_json

table = time_tests(job.params["replications"], job.params["seed"])
record = {"rows": table.to_dict("records"), "hardware": hardware(), **job.record()}
write_json(job.output["timing"], record)
write_csv(job.output["table"], table)
