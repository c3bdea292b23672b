"""A mixed model's own score tests, in words."""

import numpy as np

from misspec.diagnosis.checks.residuals import ADVISED_PVALUE, simes
from misspec.diagnosis.findings import Check
from misspec.formula_code import quoted
from misspec.models.fit import Contest, Fit


def contested(fit: Fit) -> dict[str, Check]:
    contests = fit.contests() if fit.contests else []
    is_share = fit.about.is_in_points
    checks = {one.name: _of_the_law(one, is_share) for one in contests if one.name != "slope"}
    slopes = [one for one in contests if one.name == "slope"]
    return checks | ({"slope": _of_slopes(slopes)} if slopes else {})


def _of_the_law(found: Contest, is_share: bool) -> Check:
    if found.name == "zeros":
        summary = f"There are {found.size:.2f} times as many zeros as the model expects."
        advice = "Try family 'negbin', or model whether a count is zero by itself."
    else:
        summary = f"The quantile residuals' variance is {found.size:.2f}, where the model has 1."
        wider = "Add" if is_share else "Use family 'negbin', or add"
        advice = f"The counts are overdispersed. {wider} a random intercept for each row."
        advice = advice if found.size > 1 else "The counts vary less than the model says."
    return Check(
        found.pvalue, found.size, summary, advice=advice * (found.pvalue <= ADVISED_PVALUE)
    )


def _of_slopes(found: list[Contest]) -> Check:
    first, pvalue = (
        min(found, key=lambda one: one.pvalue),
        simes(np.array([c.pvalue for c in found])),
    )
    by_variable = {f"{one.variable} | {one.grouping}": one.pvalue for one in found}
    slope = f"slope of `{first.variable}` by `{first.grouping}`"
    if pvalue > ADVISED_PVALUE:
        summary = f"No random slope is clearly missing. The nearest is the {slope}."
        return Check(pvalue, first.size, summary, by_variable=by_variable)
    summary = f"The {slope} varies, with a standard deviation of about {first.size:.2g}."
    groups = ":".join(map(quoted, first.grouping.split(":")))
    advice = f"Add the random slope (0 + {quoted(first.variable)} | {groups})."
    return Check(pvalue, first.size, summary, first.variable, advice, by_variable)
