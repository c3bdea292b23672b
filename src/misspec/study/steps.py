"""What each step of a test stores. `results/README.md` describes the files."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import pandas as pd

from misspec.diagnosis.concluding import conclusion_of, policy_of, retests_of
from misspec.diagnosis.explain import explain
from misspec.diagnosis.gap.replay import GAP_REVISION, record_gap
from misspec.diagnosis.verdict import Conclusion
from misspec.diagnosis.withholding import Policy, decide
from misspec.doubts import Doubt
from misspec.methods.base import Method
from misspec.methods.wild import analytic_results
from misspec.tables.store import Record, write_arrays, write_json, write_parquet

Paths = Mapping[str, Path]


def save_direction(paths: Paths, test: Method, record: Record) -> None:
    table, details = test.learned()
    write_parquet(paths["direction"], table, {**details, **record})


def save_statistic(paths: Paths, test: Method, record: Record, is_named: bool = True) -> None:
    def doubts(variance: str) -> list[Doubt]:
        own = copy(test)
        own.settings = test.settings.changed(variance=variance)
        return own.doubts("analytic")

    terms, details = test.terms()
    numbers = {"statistic": test.statistic, **details}
    if analytic := analytic_results(test):
        numbers["analytic"] = decided_analytic(analytic, doubts, policy_of(test.name, is_named))
    write_parquet(paths["contributions"], terms, record)
    write_json(paths["statistic"], {**numbers, **record})


def decided_analytic(
    analytic: Record, doubts: Callable[[str], Sequence[Doubt]], policy: Policy
) -> Record:
    """Under each variance, the statistic, and its p-value or why that is withheld."""
    decisions = {v: decide(own["pvalue"], doubts(v), (), policy) for v, own in analytic.items()}
    return {
        v: analytic[v] | {"pvalue": d.pvalue, "withheld": d.withheld} for v, d in decisions.items()
    }


def save_bootstrap(
    paths: Paths,
    test: Method,
    record: Record,
    tolerance: float | None = None,
    is_named: bool = True,
    learner: Any = None,
) -> Conclusion:
    explained = explain(test)
    write_arrays(paths["replay"], test.replay() | record_gap(explained.measured), record)
    write_parquet(paths["draws"], pd.DataFrame({"statistic": test.draws}), record)
    decided = tolerance, policy_of(test.name, is_named), retests_of(test, learner)
    conclusion = conclusion_of(test, explained, "bootstrap", *decided)
    save_conclusion(paths["bootstrap"], conclusion, record)
    return conclusion


def save_conclusion(path: Path, conclusion: Conclusion, record: Record) -> None:
    write_json(path, {**conclusion.to_record(), "gap_revision": GAP_REVISION, **record})
