"""Each named effect across a table's specifications."""

from itertools import product

from matplotlib.figure import Figure

from misspec.diagnosis.findings import Effect
from misspec.reports.appendix import Appendix
from misspec.reports.canvas import MUTED, PALETTE, panels

MOST_PANELS, LONGEST_LABEL = 8, 32


def effects_figure(table: Appendix) -> Figure:
    """Effects on different outcomes do not share an axis."""
    groups: dict[str, dict[str, Effect]] = {}
    for name, (j, column) in product(table.effects, enumerate(table.columns, 1)):
        if effect := column.effect(name):
            own = groups.setdefault(f"Effect of {name} on {effect.scale or column.outcome}", {})
            own[f"({j}) {column.label[:LONGEST_LABEL]}"] = effect
    shown = list(groups.items())[:MOST_PANELS]
    heights = [len(own) + 1 for _, own in shown]
    size = 7.0, 0.7 + 0.27 * sum(heights) / len(shown)
    with panels(len(shown), 1, size, height_ratios=heights) as (figure, axes):
        for (title, own), axis in zip(shown, axes.flat, strict=True):
            places = range(len(own))
            before, after, low, high = zip(
                *((e.before, e.after, e.low, e.high) for e in own.values()), strict=True
            )
            axis.hlines(places, low, high, PALETTE[0], label="95% interval")
            axis.plot(after, places, "o", color=PALETTE[0], label="flexible mean")
            axis.plot(before, places, "|", color=PALETTE[3], ms=13, mew=2, label="your model")
            axis.axvline(0, color=MUTED, linewidth=0.8)
            axis.set(yticks=places, yticklabels=list(own), ylim=(len(own) - 0.5, -0.5))
            axis.set_xlabel(title.replace("`", ""))
        figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
