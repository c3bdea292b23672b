"""A test's part of a verdict, in memory or in batches."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from misspec.diagnosis.explain import Explanation, explain
from misspec.diagnosis.findings import Gap, Misfit
from misspec.diagnosis.verdict import Conclusion
from misspec.diagnosis.withholding import Policy, Retest, decide, widened
from misspec.doubts import Doubt
from misspec.errors import InputError
from misspec.methods.adaptive.method import Adaptive
from misspec.methods.base import Method
from misspec.methods.procedure import run_test
from misspec.methods.table import DEFAULT_METHOD
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats
from misspec.numerics.threads import own_threads
from misspec.settings import Settings


class Evidence(Protocol):
    """What any test gives, once it has run."""

    @property
    def revision(self) -> int: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def statistic(self) -> float: ...
    @property
    def pvalue(self) -> float: ...
    @property
    def draws(self) -> Floats: ...
    @property
    def notes(self) -> list[str]: ...
    def analytic(self, variance: str) -> tuple[float, float]: ...
    def doubts(self, inference: str) -> list[Doubt]: ...


def policy_of(method: str, is_named: bool = True) -> Policy:
    """A test of the paper's keeps its published form where the user names it."""
    if method == DEFAULT_METHOD:
        return "by concern"
    return "published" if is_named else "any doubt"


def retests_of(test: Method, learner: Any = None, measures_gap: bool = True) -> list[Retest]:
    found = []
    for reading in test.readings:
        other = run_test(test.name, None, reading.fit, test.settings, learner)
        gap = explain(other).gap if measures_gap else None
        words = reading.doubt.cause, reading.doubt.remedy, reading.first, reading.second
        found.append(Retest(*words, other.pvalue, *((gap.low, gap.high) if gap else ())))
    return found


def given_pvalue(test: Method, inference: str, policy: Policy, learner: Any = None) -> float | None:
    """The p-value alone, where no more of the conclusion is wanted."""
    own = test.analytic(test.settings.variance)[1] if inference == "analytic" else test.pvalue
    return decide(own, test.doubts(inference), retests_of(test, learner, False), policy).pvalue


def conclusion_of(
    test: Evidence,
    explained: Explanation,
    inference: str,
    tolerance: float | None,
    policy: Policy,
    retests: Sequence[Retest] = (),
) -> Conclusion:
    """A withheld verdict has no findings and no gap, which would be in the same doubt."""
    if inference == "analytic":
        (statistic, own), draws = test.analytic(test.settings.variance), None
    else:
        statistic, own, draws = test.statistic, test.pvalue, test.draws
    decision = decide(own, doubts := test.doubts(inference), retests, policy)
    shown = Explanation() if decision.withheld else explained
    return Conclusion(
        statistic=statistic,
        pvalue=decision.pvalue,
        withheld=decision.withheld,
        revision=test.revision,
        findings=[replace(f, pvalue=max(f.pvalue, decision.pvalue or 0)) for f in shown.findings],
        misfit=shown.misfit and _widened_misfit(shown, retests),
        notes=[*test.notes, *decision.notes],
        warnings=decision.warnings,
        null_draws=draws,
        tolerance=tolerance,
        policy=policy,
        doubts=doubts,
        retests=list(retests),
        _gap=shown.gap and widened(shown.gap, retests),
    )


def _widened_misfit(explained: Explanation, retests: Sequence[Retest]) -> Misfit:
    """Its bounds are the gap's, squared."""
    gap, misfit = explained.gap, explained.misfit
    assert gap is not None and misfit is not None
    wide = widened(gap, retests)
    low = misfit.low * (wide.low / gap.low) ** 2 if gap.low else misfit.low
    return replace(misfit, low=low, high=min(misfit.high * (wide.high / gap.high) ** 2, 1.0))


def deferred_gap(fit: Fit, settings: Settings) -> Callable[[], Gap | None]:
    """Only the adaptive search can measure the gap, and it takes longer than the paper's tests. So
    beside those it runs when the gap is first read, on covariates that the user cannot change."""
    sample = replace(fit.sample, covariates=fit.sample.covariates.copy())
    return partial(_searched_gap, replace(fit, sample=sample), settings.seed)


@own_threads()
def _searched_gap(fit: Fit, seed: int) -> Gap | None:
    test = Adaptive(fit, Settings(seed=seed))
    test.learn()
    try:
        decided = None, policy_of(test.name), retests_of(test)
        return conclusion_of(test, explain(test), "bootstrap", *decided).gap
    except InputError:
        return None
