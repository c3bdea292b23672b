"""What a test concluded, as plain values. Memory, batches and stored files all give one `Verdict`,
from the same two parts, and reports read nothing else."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, cast

from misspec.diagnosis.findings import (
    Check,
    Effect,
    Finding,
    Gap,
    Misfit,
    Quantiles,
    Reliability,
    ResidualMap,
    relevance_of,
)
from misspec.diagnosis.withholding import Policy, Retest
from misspec.doubts import Doubt
from misspec.numerics.arrays import Floats
from misspec.settings import LEVEL

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class FitSummary:
    """The part that every test of one fit shares."""

    nobs: int
    n_dropped: int
    n_clusters: int | None
    model: str
    null: str
    covariates: list[str]
    theta: dict[str, float]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: dict[str, Check] = field(default_factory=dict)
    quantiles: Quantiles | None = None
    map: ResidualMap | None = None
    reliability: Reliability | None = None

    @classmethod
    def from_fit(cls, stored: Record) -> "FitSummary":
        """From the content of a `theta-all.json`, or from the same in memory."""
        about = stored["about"]
        pictured: Record = {n: read(stored[n]) for n, read in _PICTURED.items() if stored.get(n)}
        return FitSummary(
            **{name: stored[name] for name in ("nobs", "n_dropped", "n_clusters", "theta")},
            model=about["description"],
            null=about["null"],
            covariates=list(stored.get("covariates", ())),
            notes=list(about["notes"]),
            warnings=list(about["cautions"]),
            checks={name: Check(**check) for name, check in stored.get("checks", {}).items()},
            **pictured,
        )


_PICTURED: dict[str, Callable[[Record], Any]] = {
    "quantiles": lambda stored: Quantiles(**stored),
    "map": lambda stored: ResidualMap(**stored),
    "reliability": Reliability.from_dict,
}


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    """The part that is one test's own."""

    statistic: float
    pvalue: float | None
    withheld: str | None = None
    revision: int = 1
    findings: list[Finding] = field(default_factory=list)
    misfit: Misfit | None = None
    effects: list[Effect] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    null_draws: Floats | None = None
    tolerance: float | None = None
    # The decision to give the p-value rested on these.
    policy: Policy = "published"
    doubts: list[Doubt] = field(default_factory=list)
    retests: list[Retest] = field(default_factory=list)
    # This is the gap, or a function that finds it.
    _gap: Gap | Callable[[], Gap | None] | None = None

    @property
    def gap(self) -> Gap | None:
        if callable(self._gap):
            object.__setattr__(self, "_gap", self._gap())
        return cast("Gap | None", self._gap)

    @property
    def is_rejected(self) -> bool:
        return self.pvalue is not None and self.pvalue <= LEVEL

    @property
    def relevance(self) -> str | None:
        return None if self.tolerance is None else relevance_of(self.gap, self.tolerance)

    def to_record(self) -> Record:
        """The content of a `bootstrap.json`. The draws have a file of their own."""
        plain = asdict(replace(self, _gap=self.gap, null_draws=None))
        del plain["null_draws"]
        gap = plain.pop("_gap")
        return plain | {"gap": gap, "relevance": self.relevance}

    @classmethod
    def from_record(cls, stored: Record, null_draws: Floats | None = None) -> "Conclusion":
        gap, misfit = stored.get("gap"), stored.get("misfit")
        plain: tuple[str, ...] = (
            "statistic",
            "pvalue",
            "revision",
            "notes",
            "warnings",
            "tolerance",
        )
        plain += ("withheld", "policy")
        return Conclusion(
            **{name: stored[name] for name in plain if name in stored},
            findings=[Finding.from_dict(finding) for finding in stored["findings"]],
            doubts=[Doubt(**doubt) for doubt in stored.get("doubts", ())],
            retests=[Retest(**retest) for retest in stored.get("retests", ())],
            misfit=misfit and Misfit(**misfit),
            null_draws=null_draws,
            _gap=gap and Gap(**gap),
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Verdict(Conclusion, FitSummary):
    """`SpecTestResult` documents the fields, and adds the ways to show them."""

    method: str
    inference: str
    seed: int
    settings: dict[str, Any]

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of(
        cls, fit: FitSummary, test: Conclusion, method: str, inference: str, settings: Record
    ) -> Self:
        remarks: Record = {
            "notes": [*fit.notes, *test.notes],
            "warnings": [*fit.warnings, *test.warnings],
        }
        given: Record = {"method": method, "inference": inference, "seed": settings["seed"]}
        return cls(**(vars(fit) | vars(test) | remarks | given), settings=settings)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. The draws and the curves' points are left out."""
        plain: Record = {"method": self.method, "inference": self.inference} | self.to_record()
        for name in ("quantiles", "map", "reliability", "policy", "doubts", "retests"):
            del plain[name]
        for finding in plain["findings"]:
            del finding["axis"], finding["curves"]
        return plain
