"""The figure of a power analysis."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from misspec.diagnosis.power import Power
from misspec.reports.canvas import ACCENT, MUTED, PALETTE, panels
from misspec.settings import LEVEL

HIGHEST_LEVEL = 0.25


def power_figure(found: Power, managed: bool = False) -> Figure:
    """How often the test rejects at each level: a right model, and the departure."""
    levels, count = np.linspace(0, HIGHEST_LEVEL, 251), len(found.null_pvalues)
    curves = {
        "Size: a right model": found.null_pvalues,
        "Power: the departure": found.departure_pvalues,
    }
    curves = {title: pvalues for title, pvalues in curves.items() if pvalues}
    with panels(1, len(curves), (4.6, 3.2), managed) as (figure, axes):
        for axis, (title, pvalues), colour in zip(axes.flat, curves.items(), PALETTE, strict=False):
            rates = np.searchsorted(np.sort(pvalues), levels, "right") / len(pvalues)
            axis.step(levels, rates, where="post", color=colour)
            axis.axvline(LEVEL, color=ACCENT, linewidth=0.8)
            axis.set(title=title, xlabel="level of the test", ylabel="share of runs that reject")
            axis.set_xlim(0, HIGHEST_LEVEL)
        low, high = np.array(binom.interval(0.95, count, levels)) / count
        axes[0, 0].fill_between(levels, low, high, color=MUTED, alpha=0.2, lw=0, label="exact test")
        axes[0, 0].legend(loc="lower right", fontsize="small")
        axes[0, 0].set_ylim(bottom=0)
        for axis in axes.flat[1:]:
            axis.set_ylim(0, 1.02)
    return figure
