"""The figure of a repair."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from misspec.reports.canvas import ACCENT, MUTED, PALETTE, literal, panels
from misspec.reports.repair_text import error_name

if TYPE_CHECKING:
    from misspec.repairs.record import Account

MOST_EFFECTS = 15


def repair_figure(account: "Account", managed: bool = False) -> Figure:
    rows = max(min(len(account.effects), MOST_EFFECTS), 1.6 * (len(account.steps) + 1))
    size = (5.4, 1.3 + 0.28 * rows)
    drawings = [_draw_steps] * bool(account.steps) + [_draw_effects] * bool(account.effects)
    with panels(1, len(drawings) or 1, size, managed) as (figure, axes):
        for axis, draw in zip(axes.flat, drawings or [_draw_steps], strict=True):
            draw(axis, account)
    return figure


def _draw_steps(axis: Any, account: "Account") -> None:
    stages = [account.start, *account.steps]
    names = [textwrap.fill(literal(s.change or "Your model"), 34, max_lines=3) for s in stages]
    bars = axis.barh(range(len(stages)), [s.error for s in stages], 0.6, color=PALETTE[0])
    bars[0].set_color(MUTED)
    axis.bar_label(
        bars, ["", *(f"{-s.gain:+.1%}".replace("-", "−") for s in account.steps)], padding=3
    )
    axis.set_yticks(range(len(stages)), names)
    axis.set(title="Steps", xlabel=f"{error_name(account)}, out of sample")
    axis.invert_yaxis()
    axis.margins(x=0.15)
    axis.grid(False, axis="y")


def _draw_effects(axis: Any, account: "Account") -> None:
    by_size = sorted(account.effects, key=lambda e: -max(abs(e.before), abs(e.after)) * e.spread)
    shown = [effect for effect in account.effects if effect in by_size[:MOST_EFFECTS]]
    before, after, low, high = np.array(
        [np.multiply([e.before, e.after, e.low, e.high], e.spread) for e in shown]
    ).T
    places = np.arange(len(shown))
    axis.axvline(0, color=MUTED, linewidth=1)
    axis.hlines(places, low, high, color=PALETTE[0], linewidth=2)
    axis.plot(after, places, "o", color=PALETTE[0], label="after, with 95% interval")
    axis.plot(
        before, places, "o", color=ACCENT, fillstyle="none", markeredgewidth=1.3, label="before"
    )
    axis.set_yticks(places, [literal(effect.variable) for effect in shown])
    axis.set_ylim(len(shown) - 0.4, -0.6)
    which = f": the {len(shown)} largest" if len(shown) < len(by_size) else ""
    axis.set(
        title=f"Average partial effects{which}", xlabel="per standard deviation, or between levels"
    )
    axis.legend(fontsize="x-small", framealpha=0.7)
