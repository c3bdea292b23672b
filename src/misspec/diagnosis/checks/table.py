"""Every further check."""

from collections.abc import Callable
from dataclasses import replace

from misspec.diagnosis.checks.dependence import check_dependence
from misspec.diagnosis.findings import Check
from misspec.models.base import Fit

# Each gives None where it does not apply.
CHECKS: dict[str, Callable[[Fit], Check | None]] = {"dependence": check_dependence}
# What these find makes the test's own p-value doubtful.
ASSUMED = ("dependence",)


def run_checks(fit: Fit) -> tuple[Fit, dict[str, Check]]:
    """The fit with any new cautions, and the checks."""
    checks = {name: found for name, check in CHECKS.items() if (found := check(fit))}
    cautions = [f"{c.advice} {c.summary}" for n, c in checks.items() if n in ASSUMED and c.advice]
    about = replace(fit.about, cautions=(*fit.about.cautions, *cautions))
    return replace(fit, about=about), checks
