"""Draw a statistic's null distribution, and find its p-value."""

from _job import job

from dataclasses import asdict

import pandas as pd

from misspec.diagnosis.explain import explain
from misspec.settings import Settings
from misspec.study.stored_test import load_test
from misspec.tables.store import write_arrays, write_json, write_parquet

test = load_test(job.wildcards.method, job.input, Settings(**job.params["test"]))
findings, misfit = explain(test)
numbers = {
    "statistic": test.statistic,
    "pvalue": test.pvalue,
    "findings": [asdict(finding) for finding in findings],
    "misfit": misfit and asdict(misfit),
    "warnings": list(test.cautions("bootstrap")),
}
record = job.record(revision=test.revision)
write_arrays(job.output["replay"], test.replay(), record)
write_parquet(job.output["draws"], pd.DataFrame({"statistic": test.draws}), record)
write_json(job.output["bootstrap"], {**numbers, **record})
print(f"p = {test.pvalue} from {len(test.draws)} draws")
