"""Add the groups' sums, and find the statistic, its draws and where a last pass should look."""

from _job import job

import pandas as pd

from misspec.diagnosis.concluding import policy_of
from misspec.partitioned.adaptive import SummedAdaptive
from misspec.partitioned.description import plan_description
from misspec.study.steps import decided_analytic
from misspec.study.stored_sums import added, load_summed_test
from misspec.tables.store import read_arrays, write_arrays, write_json, write_parquet

test = load_summed_test(job.wildcards.method, job.input, job.params)
policy = policy_of(job.wildcards.method, job.params["is_named"])
plan, sums = read_arrays(job.input["direction"]), added(job.inputs("sums"))
outcome, record = test.conclude(plan, sums), job.record(revision=test.revision)
numbers = {
    "statistic": outcome.statistic,
    "analytic": decided_analytic(
        outcome.analytic, lambda variance: test.fitted.about.doubts, policy
    ),
}
if isinstance(test, SummedAdaptive):
    numbers["description"] = plan_description(test, plan, sums)
write_parquet(job.output["contributions"], outcome.terms, record)
write_parquet(job.output["draws"], pd.DataFrame({"statistic": outcome.draws}), record)
write_arrays(job.output["replay"], outcome.replay, record)
write_json(job.output["statistic"], {**numbers, **record})
print(f"statistic = {outcome.statistic}")
