"""Every further check."""

from collections.abc import Callable
from dataclasses import dataclass

from misspec.diagnosis.checks.counts import check_dispersion, check_positive_counts, check_zeros
from misspec.diagnosis.checks.dependence import check_dependence, check_spatial
from misspec.diagnosis.checks.mixed import contested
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


def run_checks(fit: Fit) -> Checked:
    """Like the verdict, a check must hold under every reading."""
    checks = {name: found for name, check in ASSUMPTIONS.items() if (found := check(fit))}
    own, quantiles = _of_the_model(fit.related)
    for reading in fit.structure.readings:
        for name, other in _of_the_model(reading.fit.related)[0].items():
            own[name] = max(own.get(name, other), other, key=lambda check: check.pvalue)
    is_found = bool(fit.structure.on_map and fit.structure.on_map.is_found and fit.sample.places)
    drawn = residual_map(fit) if is_found or fit.sample.dependence.is_spatial else None
    reliability = reliability_of(fit.related) if fit.traits.is_fixed else None
    return Checked(checks | own, quantiles, drawn, reliability)


def _of_the_model(fit: Fit) -> tuple[dict[str, Check], Quantiles | None]:
    checks = {name: found for name, check in SYSTEM.items() if (found := check(fit))}
    checks |= contested(fit)
    if not fit.traits.law:
        return checks, None
    residuals = Residuals(fit)
    checks |= {name: found for name, check in LAW.items() if (found := check(residuals))}
    return checks, quantile_residuals(residuals)
