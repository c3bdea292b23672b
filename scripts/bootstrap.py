"""Draw a statistic's null distribution, and find its p-value."""

from _job import job

import pandas as pd

from misspec.settings import Settings
from misspec.study.stored_test import StoredTest
from misspec.tables.store import read_json, write_json, write_parquet

test = StoredTest(job.wildcards.method, job.input, Settings(**job.params["test"]))
numbers, draws = test.bootstrap(read_json(job.input["statistic"])["statistic"])
record = job.record()
write_parquet(job.output["draws"], pd.DataFrame({"statistic": draws}), record)
write_json(job.output["bootstrap"], {**numbers, **record})
print(f"p = {numbers['pvalue']} from {len(draws)} draws")
