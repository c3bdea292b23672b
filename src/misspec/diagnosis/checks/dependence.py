"""What the structure stage measured between near rows. It has allowed for that already."""

from misspec.dependence.correlation import Correlation
from misspec.diagnosis.findings import Check
from misspec.models.fit import Fit
from misspec.structure.nearby import on_the_map
from misspec.structure.neighbours import in_order


def check_dependence(fit: Fit) -> Check | None:
    advice = "If you know why, declare groups with `cluster`, or the order with `time`."
    return _check(found, in_order(found), advice) if (found := fit.structure.in_order) else None


def check_spatial(fit: Fit) -> Check | None:
    advice = "Declare the columns that place the rows as `coordinates`."
    return _check(found, on_the_map(found), advice) if (found := fit.structure.on_map) else None


def _check(found: Correlation, summary: str, advice: str) -> Check:
    return Check(found.pvalue, found.size, summary, advice=advice if found.is_found else "")
