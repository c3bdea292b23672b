"""Write the page that leads to the reports."""

from _job import job

from misspec.reports.pages import render
from misspec.reports.verdicts import read_verdicts
from misspec.tables.store import write_atomically

verdicts = read_verdicts(job.input["summary"])
page = render("index.html", verdicts=verdicts, has_preview=job.params["has_preview"])
write_atomically(job.output["index"], page.encode())
