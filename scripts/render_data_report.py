"""Write a real-data study's page and tables."""

from _job import job

from misspec.reports.data_report import write_data_report
from misspec.reports.exports import write_csv
from misspec.study.stored_appendix import load_appendix
from misspec.study.stored_sections import load_section
from misspec.study.summary import summarize_study
from misspec.tables.store import read_json

folder = job.output["report"].parent
summary = summarize_study(folder, job.params["methods"], job.wildcards.study == "empirical")
write_csv(job.output["summary"], summary)
sections = [
    load_section(
        folder / "data" / name,
        summary[summary["dataset"] == name],
        name in job.params["repaired"],
        job.params["powered"][name],
        name in job.params["in_batches"],
    )
    for name in job.params["methods"]
]
tables = [load_appendix(folder, *table) for table in job.params["tables"].items()]
write_data_report(
    folder, job.output["without_rows"], sections, tables, read_json(job.input["config"])["config"]
)
