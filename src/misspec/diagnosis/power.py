"""What runs on simulated outcomes say of a test: its size, a recalibrated p-value, its power."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.numerics.arrays import Floats
from misspec.settings import LEVEL

RIGHT, DEPARTED = "right", "departed"
# If more of the runs fail, those that are left may not stand for the design.
FAILED_SHARE = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """`PowerResult` documents the fields, and adds the ways to show them."""

    method: str
    inference: str
    model: str
    nobs: int
    replications: int
    failed: int
    nominal_pvalue: float | None
    pvalue: float | None
    pvalue_error: float
    size: float
    size_error: float
    null_pvalues: list[float]
    departure: str | None = None
    power: float | None = None
    power_error: float | None = None
    adjusted_power: float | None = None
    departure_pvalues: list[float] = field(default_factory=list)
    is_floored: bool = False
    seed: int = 0
    warnings: list[str] = field(default_factory=list)
    withheld: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})


def excess_of(statistic: float, draws: Floats | None) -> float:
    """It orders runs whose p-values tie, as they do beyond the largest draw."""
    return (
        statistic if draws is None else float((statistic - draws.mean()) / (draws.std() + 1e-300))
    )


def rates_of(runs: pd.DataFrame, pvalue: float, excess: float, is_floored: bool) -> dict[str, Any]:
    """The fields of `Power` that follow from the runs, and from the data's own p-value. If it
    `is_floored`, recalibration can only raise that."""
    failures, done = runs.loc[runs["error"] != "", "error"], runs[runs["error"] == ""]
    right, departed = (done[done["outcome"] == outcome] for outcome in (RIGHT, DEPARTED))
    for outcome, own in ((RIGHT, right), (DEPARTED, departed)):
        if own.empty and (errors := runs.loc[runs["outcome"] == outcome, "error"]).size:
            where = "with the departure" if outcome == DEPARTED else "from the fitted model"
            raise InputError(f"No outcome simulated {where} could be tested. {errors.iloc[0]}")

    def recalibrated(pvalue: float, excess: float) -> float:
        is_tied = (right["pvalue"] == pvalue) & (right["excess"] >= excess)
        share = (int(np.sum((right["pvalue"] < pvalue) | is_tied)) + 1) / (len(right) + 1)
        return max(share, pvalue * is_floored)

    found = {"failed": len(failures), "nominal_pvalue": pvalue, "warnings": []}
    found |= {"null_pvalues": right["pvalue"].tolist()}
    found |= _with_error("pvalue", recalibrated(pvalue, excess), len(right))
    found |= _with_error("size", np.mean(right["pvalue"] <= LEVEL), len(right))
    if len(departed):
        adjusted = np.array([*map(recalibrated, departed["pvalue"], departed["excess"])])
        found |= _with_error("power", np.mean(departed["pvalue"] <= LEVEL), len(departed))
        found |= {"adjusted_power": float(np.mean(adjusted <= LEVEL))}
        found |= {"departure_pvalues": departed["pvalue"].tolist()}
    if len(failures) > FAILED_SHARE * len(runs):
        found["warnings"] = [
            f"{len(failures)} of {len(runs)} simulated outcomes could not be tested, and the rates "
            f"are those of the others. The first error: {failures.iloc[0]}"
        ]
    return found


def _with_error(name: str, rate: Any, count: int) -> dict[str, Any]:
    """A rate of 0 or 1 is uncertain too, so the standard error keeps half a run from either."""
    inner = np.clip(rate, 0.5 / count, 1 - 0.5 / count)
    return {name: float(rate), f"{name}_error": float(np.sqrt(inner * (1 - inner) / count))}


def power_fields(
    facts: dict[str, Any], runs: pd.DataFrame, pvalue: float, excess: float
) -> dict[str, Any]:
    """`facts` are the fields of `Power` that need no run."""
    rates = rates_of(runs, pvalue, excess, facts["is_floored"])
    rates |= {"pvalue": None, "nominal_pvalue": None} if facts.get("withheld") else {}
    return {**facts, **rates, "warnings": facts["warnings"] + rates["warnings"]}
