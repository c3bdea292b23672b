"""Write a finished study's manifest."""

from _job import job

from misspec.study.provenance import build_manifest
from misspec.study.receipts import vouched_for
from misspec.tables.store import read_json, write_json

files, sources = vouched_for([job.input["config"], *job.inputs("files")])
config, config_files = read_json(job.input["config"])["config"], job.params["config_files"]
folder = job.output["manifest"].parent
manifest = build_manifest(folder, files, config=config, config_files=config_files, sources=sources)
write_json(job.output["manifest"], manifest)
