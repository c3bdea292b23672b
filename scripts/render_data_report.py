"""Write a real-data study's page and tables."""

from _job import job

from misspec.reports.data_report import write_data_report
from misspec.reports.exports import write_csv
from misspec.study.summary import summarize_study
from misspec.tables.store import read_json

folder = job.output["report"].parent
summary = summarize_study(folder, job.params["methods"], job.wildcards.study == "empirical")
write_csv(job.output["summary"], summary)
config = read_json(job.input["config"])["config"]
parts = (job.params[key] for key in ("repaired", "powered", "in_batches"))
write_data_report(folder, summary, config, *parts)
