"""Write a finished study's manifest."""

from _job import job

from misspec.study.provenance import build_manifest
from misspec.tables.store import read_json, write_json

folder, config = job.input["config"].parent, read_json(job.input["config"])["config"]
files = [job.input["config"], *job.inputs("files"), *folder.glob("figures/*.png")]
write_json(job.output["manifest"], build_manifest(folder, files, job.inputs("sources"), config))
