"""Write the appendix table of a data set's specifications."""

from _job import job

from misspec.reports.appendix import write_appendix
from misspec.study.stored_appendix import load_appendix

folder = job.output["csv"].parents[1]
write_appendix(job.output, load_appendix(folder, job.wildcards.table, job.params["columns"]))
