"""A direction in the words of someone who owns a model's predictions, and has no formula."""

from dataclasses import replace

import numpy as np

from misspec.diagnosis.findings import Finding, Subgroup
from misspec.diagnosis.terms.regressors import Term
from misspec.diagnosis.wording import Described, Wording
from misspec.formula_code import NO_CODE, filled
from misspec.methods.adaptive.catalogue import DirectionFamily
from misspec.methods.adaptive.features import INDEX
from misspec.methods.adaptive.predicted import GROUPS
from misspec.models.covariates import ALONE

RECALIBRATE = "Recalibrate them on new rows"
MOST_NAMED_ROWS = 5


class PredictionWording(Wording):
    def subgroup_of(self, finding: Finding) -> Subgroup | None:
        return finding.subgroup

    def describe(self, subjects: list[int], family: DirectionFamily, position: int) -> Described:
        if not subjects:
            whole = self.subgroups.overall()
            label = f"an overall shift: the predictions are too {whole.side}"
            advice = f"{RECALIBRATE}, with a new intercept."
            return Finding(label, "shift", [], np.nan, None, advice, subgroup=whole), []
        alone = self.subgroups.variables.get(ALONE)
        if subjects == [INDEX] or (alone and alone.code == NO_CODE):
            return self._calibration(family), []
        finding = super().describe(subjects, family, position)[0]
        names = " and ".join(f"`{name}`" for name in finding.variables)
        found = self.subgroups.on(finding.variables)
        label = finding.label.replace("the fitted index", "the prediction")
        label = label.replace("an omitted effect", "a missed effect")
        shown = found.subgroup if found else None
        # Beside a smooth shape, a rule only illustrates, and so must stand by itself.
        is_clear = shown and not shown.low <= shown.predicted <= shown.high
        finding = replace(finding, label=label, term=None, subgroup=shown if is_clear else None)
        if finding.kind == "time":
            return replace(finding, advice="Retrain or recalibrate on recent rows."), []
        if found and (family.name in GROUPS or found.chi_square > self.finder.chi_square):
            group, advice = found.subgroup, "Correct them there, or retrain with more such rows."
            label = f"predictions too {group.side} where {group.rule}"
            finding = replace(finding, label=label, kind="subgroup", advice=advice, subgroup=group)
            return replace(finding, variables=found.names), [
                Term(filled("{}", group.rule), found.is_inside)
            ]
        advice = f"Retrain with {names} among the features, or with more freedom in them."
        return replace(finding, advice=advice if names else "Retrain a more flexible model."), []

    def _calibration(self, family: DirectionFamily) -> Finding:
        if family.name not in ("confidence", "omitted"):
            label = "miscalibration at some levels of the prediction"
            advice = f"{RECALIBRATE}, with a spline or isotonic regression."
            return Finding(label, "calibration", [], np.nan, None, advice)
        working = self.search.working
        line = working.features.values[(working.features.index or working.features.plain[0]).row]
        line = line if working.scale is None else line * working.scale
        label = "overconfidence: the predictions are too extreme"
        if working.residual @ line > 0:
            label = "underconfidence: the predictions stay too near their average"
        advice = f"{RECALIBRATE}, with a slope and an intercept."
        return Finding(label, label.partition(":")[0], [], np.nan, None, advice)


def impossible_finding(count: int, where: str, pvalue: float) -> Finding:
    """`where` names the first few rows."""
    outcomes = "one outcome" if count == 1 else f"{count:,} outcomes"
    label = f"{outcomes} that the predictions called impossible"
    advice = (
        f"See {where}{', ...' * (count > MOST_NAMED_ROWS)}. "
        "Keep the predictions off 0 and 1, and do not round them."
    )
    return Finding(label, "certainty", [], pvalue, None, advice, share=0.0)
