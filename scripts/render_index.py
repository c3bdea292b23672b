"""Write the page that leads to the reports."""

from _job import job

import pandas as pd

from misspec.reports.data_report import leading_test
from misspec.reports.pages import render
from misspec.tables.store import write_atomically

summary = pd.read_csv(job.input["summary"], dtype={"dataset": str}, keep_default_na=False)
verdicts = [leading_test(rows) for _, rows in summary.groupby("dataset", sort=False)]
page = render("index.html", verdicts=verdicts, has_preview=job.params["has_preview"])
write_atomically(job.output["index"], page.encode())
