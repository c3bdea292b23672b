"""The result of a specification test."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from misspec.arrays import Floats
from misspec.inference.findings import Finding, Misfit
from misspec.reports.text import summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class SpecTestResult:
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
    null_draws
        The statistic's bootstrap draws, if any.
    seed, settings
        What repeats the run.
    """

    method: str
    inference: str
    statistic: float
    pvalue: float
    nobs: int
    n_dropped: int
    n_clusters: int | None
    model: str
    null: str
    covariates: list[str]
    theta: dict[str, float]
    seed: int
    settings: dict[str, Any]
    findings: list[Finding] = field(default_factory=list)
    misfit: Misfit | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    null_draws: Floats | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. The draws and the curves' points are left out."""
        plain = asdict(self)
        del plain["null_draws"]
        for finding in plain["findings"]:
            del finding["axis"], finding["curves"]
        return plain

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
