"""The two parts of a verdict, from a fit and from a test of it, in memory or in batches."""

from dataclasses import asdict
from typing import Protocol

from misspec.diagnosis.checks.table import Checked
from misspec.diagnosis.explain import Explanation
from misspec.diagnosis.verdict import Conclusion, Record
from misspec.models.fit import About, Fit
from misspec.numerics.arrays import Floats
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
    def warnings(self, inference: str) -> list[str]: ...


def fit_record(
    fit: Fit, checked: Checked, about: About | None = None, **counts: int | None
) -> Record:
    """Where the `fit` is that of a table's sample, `about` and the `counts` are the table's."""
    sample = fit.sample
    own = {
        "nobs": len(sample),
        "n_dropped": sample.n_dropped,
        "n_clusters": sample.dependence.n_clusters,
    }
    return {
        "theta": fit.theta,
        "about": asdict(about or fit.about),
        "traits": asdict(fit.traits),
        "covariates": [variable.name for variable in (*sample.covariates.variables, *sample.outer)],
        **own | counts,
        **asdict(checked),
    }


def conclusion_of(
    test: Evidence, explained: Explanation, inference: str, tolerance: float | None
) -> Conclusion:
    if inference == "analytic":
        (statistic, pvalue), draws = test.analytic(test.settings.variance), None
    else:
        statistic, pvalue, draws = test.statistic, test.pvalue, test.draws
    return Conclusion(
        statistic=statistic,
        pvalue=pvalue,
        revision=test.revision,
        findings=explained.findings,
        misfit=explained.misfit,
        notes=test.notes,
        warnings=test.warnings(inference),
        null_draws=draws,
        tolerance=tolerance,
        _gap=explained.gap,
    )
