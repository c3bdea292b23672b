"""Every further check."""

from collections.abc import Callable
from dataclasses import replace

from misspec.diagnosis.checks.counts import check_dispersion, check_zeros
from misspec.diagnosis.checks.dependence import check_dependence
from misspec.diagnosis.checks.quantiles import quantile_residuals
from misspec.diagnosis.checks.residuals import Residuals
from misspec.diagnosis.checks.spread import check_spread
from misspec.diagnosis.findings import Check, Quantiles
from misspec.models.fit import Fit

# Each gives None where it does not apply. What the first kind finds makes the test's own p-value
# doubtful; the second concerns the model's law, which the test leaves alone.
ASSUMPTIONS: dict[str, Callable[[Fit], Check | None]] = {"dependence": check_dependence}
LAW: dict[str, Callable[[Residuals], Check | None]] = {
    "spread": check_spread,
    "dispersion": check_dispersion,
    "zeros": check_zeros,
}


def run_checks(fit: Fit) -> tuple[Fit, dict[str, Check], Quantiles | None]:
    """The fit with any new cautions, the checks, and the quantile residuals."""
    checks = {name: found for name, check in ASSUMPTIONS.items() if (found := check(fit))}
    cautions = [f"{check.advice} {check.summary}" for check in checks.values() if check.advice]
    fit = replace(fit, about=replace(fit.about, cautions=(*fit.about.cautions, *cautions)))
    if not fit.traits.law:
        return fit, checks, None
    residuals = Residuals(fit)
    checks |= {name: found for name, check in LAW.items() if (found := check(residuals))}
    return fit, checks, quantile_residuals(residuals)
