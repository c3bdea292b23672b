"""Store the p-value, with the findings and the gap that the last pass measured."""

from _job import job

from misspec.diagnosis.concluding import conclusion_of, policy_of
from misspec.diagnosis.explain import Explanation
from misspec.diagnosis.gap.measure import check_tolerance
from misspec.partitioned.adaptive import SummedAdaptive
from misspec.partitioned.description import Description
from misspec.partitioned.method import SummedEvidence
from misspec.study.steps import save_conclusion
from misspec.study.stored_sums import added, load_summed_test
from misspec.tables.store import read_json, read_parquet

test = load_summed_test(job.wildcards.method, job.input, job.params)
policy = policy_of(job.wildcards.method, job.params["is_named"])
tolerance = job.params["tolerance"]
check_tolerance(test.fitted.template.model, tolerance)
stored, draws = read_json(job.input["statistic"]), read_parquet(job.input["draws"])[0]["statistic"]
evidence = SummedEvidence(test, stored["statistic"], draws.to_numpy(), {})
explained = Explanation()
if isinstance(test, SummedAdaptive):
    explained = Description(test, stored["description"]).explanation(
        added(job.inputs("sums")), evidence.pvalue
    )
conclusion = conclusion_of(evidence, explained, "bootstrap", tolerance, policy)
save_conclusion(job.output["bootstrap"], conclusion, job.record())
print(f"p = {conclusion.pvalue} from {len(draws)} draws")
