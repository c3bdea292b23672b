"""Store a study's configuration with every default filled in."""

from _job import job

from misspec.tables.store import write_json

write_json(job.output["config"], {"config": job.params["config"]})
