"""Every further check."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from misspec.diagnosis.checks.counts import check_dispersion, check_positive_counts, check_zeros
from misspec.diagnosis.checks.dependence import check_dependence, check_spatial
from misspec.diagnosis.checks.proportional import check_proportional
from misspec.diagnosis.checks.quantiles import quantile_residuals
from misspec.diagnosis.checks.residuals import Residuals
from misspec.diagnosis.checks.spread import check_spread
from misspec.diagnosis.findings import Check, Quantiles, Reliability, ResidualMap
from misspec.diagnosis.reliability import reliability_of
from misspec.diagnosis.residual_map import residual_map
from misspec.models.fit import Fit

# Each gives None where it does not apply. The first kind concerns the test's own assumptions. The
# second concerns a model with several equations, and the third the law of a model with one.
ASSUMPTIONS: dict[str, Callable[[Fit], Check | None]] = {
    "dependence": check_dependence,
    "spatial": check_spatial,
}
SYSTEM: dict[str, Callable[[Fit], Check | None]] = {
    "proportional": check_proportional,
    "dispersion": check_positive_counts,
}
LAW: dict[str, Callable[[Residuals], Check | None]] = {
    "spread": check_spread,
    "dispersion": check_dispersion,
    "zeros": check_zeros,
}


@dataclass(frozen=True)
class Checked:
    checks: dict[str, Check]
    quantiles: Quantiles | None
    map: ResidualMap | None
    reliability: Reliability | None


def run_checks(fit: Fit) -> tuple[Fit, Checked]:
    """The fit with any new caution, and what the checks found."""
    checks = {name: found for name, check in ASSUMPTIONS.items() if (found := check(fit))}
    blocked, quantiles, is_mapped = fit.in_blocks, None, fit.sample.dependence.is_spatial
    checks |= {name: found for name, check in SYSTEM.items() if (found := check(blocked))}
    if fit.traits.law:
        residuals = Residuals(blocked)
        checks |= {name: found for name, check in LAW.items() if (found := check(residuals))}
        quantiles = quantile_residuals(residuals)
    if (spatial := checks.get("spatial")) and spatial.advice:
        cautions = *fit.about.cautions, f"{spatial.advice} {spatial.summary}"
        fit, is_mapped = (
            replace(fit, about=replace(fit.about, cautions=cautions)),
            bool(fit.sample.places),
        )
    reliability = reliability_of(blocked) if fit.traits.is_fixed else None
    return fit, Checked(checks, quantiles, residual_map(fit) if is_mapped else None, reliability)
