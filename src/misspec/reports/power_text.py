"""A power analysis in plain words."""

from typing import TYPE_CHECKING

from misspec.methods.table import METHODS
from misspec.reports.text import format_pvalue, wrap
from misspec.settings import LEVEL

if TYPE_CHECKING:
    from misspec.diagnosis.power import Power

# A size counts as off from this many standard errors, taken at the level itself.
CLEAR_ERRORS = 2.0


def power_title(found: "Power") -> str:
    return f"Power analysis of the {METHODS[found.method].label.replace('Adap', 'adap')} test"


def power_facts(found: "Power") -> dict[str, str]:
    failed = f"; {found.failed} could not be tested" if found.failed else ""
    facts = {
        "Model": found.model,
        "Runs": f"{found.replications:,} simulated outcomes of {found.nobs:,} rows"
        f"{', and as many with the departure' * bool(found.departure)} (seed {found.seed}{failed})",
        "Size": f"{found.size:.3f} ± {found.size_error:.3f} at the 5% level",
        "p-value": "withheld",
    }
    if found.pvalue is not None:
        facts["p-value"] = (
            f"{found.pvalue:.3f} ± {found.pvalue_error:.3f}, recalibrated from "
            f"{format_pvalue(found.nominal_pvalue)}"
        )
    if found.power is not None:
        facts["Power"] = (
            f"{found.power:.3f} ± {found.power_error:.3f} against {found.departure}; "
            f"{found.adjusted_power:.3f} after recalibration"
        )
    return facts


def power_sentences(found: "Power") -> list[str]:
    if found.pvalue is None:
        return [f"These runs cannot speak for your data, so there is no verdict. {found.withheld}"]
    margin = CLEAR_ERRORS * (LEVEL * (1 - LEVEL) / len(found.null_pvalues)) ** 0.5
    size = "These runs show no fault in the test's size on this design."
    if abs(found.size - LEVEL) > margin:
        how = "often" if found.size > LEVEL else "rarely"
        size = f"Here the test rejects a right model too {how}: use the recalibrated p-value."
    if found.is_floored and found.size < LEVEL:
        size = (
            "These runs do not reject too often, but the rows are too few to show the noise well."
        )
        size += " So the p-value was not lowered."
    verdict = "rejects" if found.pvalue <= LEVEL else "does not reject"
    sentences = [size, f"The recalibrated p-value {verdict} your model at the 5% level."]
    if abs(found.pvalue - LEVEL) < CLEAR_ERRORS * found.pvalue_error:
        sentences.append("More replications could change that.")
    if found.adjusted_power is not None and found.adjusted_power < 0.5:
        sentences.append(
            "The test would usually miss the departure, so a pass does not rule it out."
        )
    return sentences


def summarize_power(found: "Power") -> str:
    lines = [power_title(found), *(wrap(f"  {k:<11}", v) for k, v in power_facts(found).items())]
    lines += ["", wrap("", " ".join(power_sentences(found)))]
    lines += [wrap("Warning: ", text) for text in found.warnings]
    return "\n".join([*lines, "", "Note: ± is one Monte Carlo standard error."])
