"""The result of a specification test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from misspec.diagnosis.verdict import Verdict
from misspec.reports.text import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SpecTestResult(Verdict):
    """What `spec_test` returns. Print it for a summary.

    Attributes
    ----------
    statistic, pvalue
        n T² for an analytic SVM test, |√n μ| for its bootstrap, eᵀKe / n for GP, KCM and ICM,
        and the log of the weighted likelihood ratios for the adaptive test.
    nobs, n_dropped, n_clusters
        Rows used; rows left out for a missing value or a zero weight; clusters, if any.
    findings, misfit
        Where and how much the model fails. Adaptive test only.
    checks
        Further checks by name, where they apply, each with a `pvalue` of its own.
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

    def to_html(self) -> str:
        """A self-contained report."""
        from misspec.reports.single import result_page

        return result_page(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from misspec.reports.single import result_fragment

        return result_fragment(self)
