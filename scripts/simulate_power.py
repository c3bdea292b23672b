"""Run the whole test on one chunk of outcomes simulated from a data set's fit."""

from _job import job

from misspec.methods.table import choose_inference
from misspec.settings import Settings
from misspec.simulation.from_fit import Trial
from misspec.study.stored_table import load_request
from misspec.tables.store import write_parquet
from misspec.user_code import load_reference

request = load_request(job.params["dataset"], job.input["data"])
method, departure = job.wildcards.method, job.params["departure"]
inference = choose_inference(method, job.params["inference"])
learner = job.params["learner"] and load_reference(job.params["learner"])
trial = Trial.of(request, method, inference, Settings(**job.params["test"]), learner, departure)
first, last = map(int, job.wildcards.chunk.split("-"))
runs = trial.run(range(first, last + 1))
write_parquet(job.output["runs"], runs, job.record(facts=trial.facts(departure, len(runs))))
