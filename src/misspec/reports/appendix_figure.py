"""Each named effect across a table's specifications."""

from matplotlib.figure import Figure

from misspec.reports.appendix import Appendix
from misspec.reports.canvas import MUTED, PALETTE, panels

MOST_EFFECTS, LONGEST_LABEL = 6, 32


def effects_figure(table: Appendix) -> Figure:
    names, rows = table.effects[:MOST_EFFECTS], len(table.columns)
    with panels(len(names), 1, (7.0, 1.1 + 0.3 * rows)) as (figure, axes):
        for name, axis in zip(names, axes.flat, strict=True):
            effects = [(j, e) for j, c in enumerate(table.columns) if (e := c.effect(name))]
            places, own = zip(*effects, strict=True)
            lows, highs = [e.low for e in own], [e.high for e in own]
            axis.hlines(places, lows, highs, PALETTE[0], label="95% interval")
            axis.plot([e.after for e in own], places, "o", color=PALETTE[0], label="flexible mean")
            axis.plot(
                [e.before for e in own],
                places,
                "|",
                color=PALETTE[3],
                ms=13,
                mew=2,
                label="your model",
            )
            axis.axvline(0, color=MUTED, linewidth=0.8)
            labels = [f"({j}) {c.label[:LONGEST_LABEL]}" for j, c in enumerate(table.columns, 1)]
            axis.set(yticks=range(rows), yticklabels=labels, ylim=(rows - 0.5, -0.5))
            axis.set_xlabel(f"Effect of {name}")
        figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
