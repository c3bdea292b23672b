"""The results of a specification test, of a repair and of a power analysis."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from misspec.diagnosis.findings import Effect, Gap
from misspec.diagnosis.power import Power
from misspec.diagnosis.verdict import Verdict
from misspec.errors import InputError
from misspec.numerics.arrays import Floats
from misspec.repairs.record import Confirmation
from misspec.reports.power_text import summarize_power
from misspec.reports.repair_text import summarize_repair
from misspec.reports.text import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from misspec.repairs.record import Account, Step


@dataclass(frozen=True, repr=False, eq=False)
class SpecTestResult(Verdict):
    """What `spec_test` returns. Print it for a summary.

    Attributes
    ----------
    statistic, pvalue
        n T² for an analytic SVM test, `|√n μ|` for its bootstrap, eᵀKe / n for GP, KCM and ICM,
        and the log of a mixture Bayes factor for the adaptive test.
    withheld
        Where the data allow no sound verdict, the reason and what settles it. `pvalue` and `gap`
        are then None, and there are no findings.
    nobs, n_dropped, n_clusters
        Rows used; rows left out for a missing value or a zero weight; clusters, if any.
    gap : Gap
        How far the model's mean is from the true one. Beside any other test than the adaptive
        one, it is computed when it is first read.
    relevance
        With a `tolerance`, whether the gap "exceeds" it, is "within" it, or is "unsettled".
    findings, misfit : list of Finding, Misfit
        Where the model fails, and the gap as a share of the variance. Adaptive test only.
    effects : list of Effect
        For each variable named in `effects`, its average effect in your model (`before`) and under
        a flexible mean (`after`), with a 95% interval from `low` to `high`.
    checks : dict of Check
        "dependence", "spatial", "spread", "dispersion", "zeros" and "proportional",
        where they apply.
    null_draws
        The statistic's bootstrap draws, if any.
    seed, settings, revision
        What repeats the run. The method's revision rises with each change that moves a p-value.
    """

    def summary(self) -> str:
        return summarize(self)

    def plot(self, top: int = 3) -> "Figure":
        """Residual curves for the top findings, or else the statistic's null distribution."""
        from misspec.reports.single import result_figure

        return result_figure(self, top, managed=True)

    def plot_quantiles(self) -> "Figure":
        """The quantile residuals, which lie on a line if the outcome follows the model's law."""
        from misspec.reports.data_figures import quantiles_figure

        if self.quantiles is None:
            raise InputError("Quantile residuals need a linear model or a GLM with a known law.")
        return quantiles_figure(self.quantiles, managed=True)

    def plot_map(self) -> "Figure":
        """The residuals by place."""
        from misspec.reports.data_figures import map_figure

        if self.map is None:
            raise InputError("A map of the residuals needs `coordinates`.")
        return map_figure(self.map, managed=True)

    def plot_reliability(self) -> "Figure":
        """Observed against predicted means, with a band that holds for all bins together."""
        from misspec.reports.data_figures import reliability_figure

        if self.reliability is None:
            raise InputError("A reliability diagram needs `predictions`.")
        return reliability_figure(self.reliability, managed=True)

    def to_html(self) -> str:
        """A self-contained report."""
        from misspec.reports.single import result_page

        return result_page(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from misspec.reports.single import NOTEBOOK, result_page

        return result_page(self, NOTEBOOK)


def _effects_table(effects: list[Effect]) -> pd.DataFrame:
    columns = [field.name for field in fields(Effect)]
    return pd.DataFrame(map(vars, effects), columns=columns).set_index("variable")


@dataclass(frozen=True, repr=False, eq=False)
class RepairResult:
    """What `repair` returns. Print it for a summary.

    Attributes
    ----------
    formula, family
        The repaired model, ready for `spec_test` with the same weights, clusters and effects.
    steps : list of Step
        The changes, in order.
    original, test
        The adaptive test before and after. The latter's p-value does not allow for the search.
    effects
        Average partial effects on the outcome's own scale: `before`, `after`, and a 95% interval
        from `low` to `high`. A variable whose effect the data cannot give has no row.
    effects_on_treated
        For each variable with two values, the same over the rows that have the higher one.
    overlap
        The share of the rows that each effect is averaged over. It is 1 unless overlap is poor.
    confirmation
        Where rows are plentiful, the `pvalue` and the `gain` on `rows` that the search never saw.
    gap
        The gap that remains.
    headroom
        If `test` rejects, the share of the error that a flexible learner would still remove.
    """

    account: "Account"
    original: SpecTestResult
    test: SpecTestResult
    _predict: Callable[[Any], Floats | pd.DataFrame]

    @property
    def formula(self) -> str:
        return self.account.last.formula

    @property
    def family(self) -> str:
        return self.account.last.family

    @property
    def steps(self) -> list["Step"]:
        return self.account.steps

    @property
    def headroom(self) -> float | None:
        return self.account.headroom

    @property
    def effects(self) -> pd.DataFrame:
        return _effects_table(self.account.effects)[["before", "after", "low", "high"]]

    @property
    def effects_on_treated(self) -> pd.DataFrame:
        return _effects_table(self.account.on_treated)[["before", "after", "low", "high"]]

    @property
    def overlap(self) -> "pd.Series[float]":
        return _effects_table(self.account.effects)["overlap"]

    @property
    def confirmation(self) -> Confirmation | None:
        return self.account.confirmation

    @property
    def gap(self) -> Gap | None:
        return self.account.gap

    def predict(self, rows: Any) -> "Floats | pd.DataFrame":
        """The mean outcome, on its own scale; or a table with each class's probability. A row with
        a missing value gets NaN."""
        return self._predict(rows)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return {**self.account.to_dict(), "test": self.test.to_dict()}

    def summary(self) -> str:
        return summarize_repair(self.account, self.test.notes)

    def plot(self) -> "Figure":
        """The error after each step, and the effects before and after."""
        from misspec.reports.repair_figure import repair_figure

        return repair_figure(self.account, managed=True)

    def to_html(self) -> str:
        """A self-contained report."""
        from misspec.reports.single import repair_page

        return repair_page(self.account, self.original, self.test)

    def _repr_html_(self) -> str:
        from misspec.reports.single import NOTEBOOK, repair_page

        return repair_page(self.account, self.original, self.test, NOTEBOOK)

    def __repr__(self) -> str:
        return self.summary()


@dataclass(frozen=True, repr=False, eq=False)
class PowerResult(Power):
    """What `power_analysis` returns. Print it for a summary.

    Attributes
    ----------
    size
        How often the test rejects, at the 5% level, an outcome for which the model is right.
    pvalue, nominal_pvalue
        The data's p-value, recalibrated by those runs and as the test gave it.
    withheld
        If the runs cannot speak for the data, the reason. Both p-values are then None.
    power, adjusted_power
        How often the test rejects with the `departure`, by its own p-value and by the
        recalibrated one. Without a departure they are None.
    is_floored
        Whether the rows are so few that recalibration may only raise the p-value.
    size_error, pvalue_error, power_error
        Monte Carlo standard errors.
    null_pvalues, departure_pvalues, failed
        The runs' p-values, and how many runs gave none.
    """

    def summary(self) -> str:
        return summarize_power(self)

    def plot(self) -> "Figure":
        """How often the test rejects at each level."""
        from misspec.reports.power_figure import power_figure

        return power_figure(self, managed=True)

    def to_html(self) -> str:
        """A self-contained report."""
        from misspec.reports.single import power_page

        return power_page(self)

    def _repr_html_(self) -> str:
        from misspec.reports.single import NOTEBOOK, power_page

        return power_page(self, NOTEBOOK)

    def __repr__(self) -> str:
        return self.summary()
