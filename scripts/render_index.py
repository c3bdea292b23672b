"""Write the page that leads to the reports, and the manifest that covers it."""

from _job import job

from misspec.fingerprints import checksum
from misspec.reports.pages import render
from misspec.study.provenance import build_manifest
from misspec.study.receipts import vouched_for
from misspec.study.stored_verdicts import read_verdicts
from misspec.tables.store import write_atomically, write_json

files = vouched_for(job.inputs("studies"))[0]
verdicts = read_verdicts(job.input["summary"])
page = render("index.html", verdicts=verdicts, has_preview=job.params["has_preview"])
write_atomically(job.output["index"], page.encode())
files[job.output["index"]] = checksum(job.output["index"])
write_json(job.output["manifest"], build_manifest(job.output["index"].parent, files))
