"""What a test concluded, as plain values."""

from dataclasses import asdict, dataclass, field
from typing import Any

from misspec.diagnosis.findings import Check, Finding, Misfit, Quantiles, ResidualMap
from misspec.numerics.arrays import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """`SpecTestResult` documents the fields, and adds the ways to show them."""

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
    revision: int = 1
    checks: dict[str, Check] = field(default_factory=dict)
    quantiles: Quantiles | None = None
    map: ResidualMap | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. The draws and the curves' points are left out."""
        plain = asdict(self)
        del plain["null_draws"], plain["quantiles"], plain["map"]
        for finding in plain["findings"]:
            del finding["axis"], finding["curves"]
        return plain
