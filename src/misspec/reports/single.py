"""One result as a figure, a notebook display or a page."""

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from misspec.errors import InputError
from misspec.reports.canvas import to_png
from misspec.reports.data_figures import (
    draws_figure,
    findings_figure,
    map_figure,
    quantiles_figure,
    reliability_figure,
)
from misspec.reports.pages import render
from misspec.reports.power_figure import power_figure
from misspec.reports.repair_figure import repair_figure
from misspec.reports.text import facts, notes_of, title

if TYPE_CHECKING:
    from misspec.diagnosis.power import Power
    from misspec.diagnosis.verdict import Verdict
    from misspec.repairs.record import Account

# A result stands in one of these.
PAGE, NOTEBOOK = "base.html", "notebook.html"


def result_figure(result: "Verdict", top: int = 3, managed: bool = False) -> Figure:
    if top < 1:
        raise InputError(f"`top` must be at least 1, not {top}.")
    if result.findings:
        return findings_figure(result.findings[:top], managed)
    if result.null_draws is None:
        raise InputError(
            "An analytic test has nothing to plot. Use method='adaptive' for residual curves, "
            "or inference='bootstrap' for the null distribution."
        )
    return draws_figure({result.method: (result.statistic, result.null_draws)}, managed)


def _values(result: "Verdict") -> dict[str, Any]:
    is_drawn = result.is_rejected if result.findings else result.null_draws is not None
    figure = to_png(result_figure(result)) if is_drawn else None
    values = {"result": result, "title": title(result), "facts": facts(result), "figure": figure}
    return {
        **values,
        "notes": notes_of(result),
        "quantiles": _quantiles(result),
        "reliability": result.reliability and to_png(reliability_figure(result.reliability)),
        "map": result.map and to_png(map_figure(result.map)),
    }


def _quantiles(result: "Verdict") -> bytes | None:
    return to_png(quantiles_figure(result.quantiles)) if result.quantiles else None


def repair_page(account: "Account", original: "Verdict", test: "Verdict", frame: str = PAGE) -> str:
    pictures = {"figure": to_png(repair_figure(account)), "quantiles": _quantiles(test)}
    parts = {"account": account, "original": original, "test": test}
    return render("repair_page.html", frame=frame, **parts, **pictures)


def power_page(found: "Power", frame: str = PAGE) -> str:
    return render("power_page.html", frame=frame, found=found, figure=to_png(power_figure(found)))


def result_page(result: "Verdict", frame: str = PAGE) -> str:
    return render("result_page.html", frame=frame, **_values(result))
