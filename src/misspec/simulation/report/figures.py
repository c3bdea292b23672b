"""Figures of size, power, sensitivity and calibration."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from misspec.methods.procedure import run_test
from misspec.methods.svm.method import OneClassSvm
from misspec.numerics.randomness import stream
from misspec.reports.canvas import ACCENT, MUTED, PALETTE, panels
from misspec.settings import Settings
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.simulation.report.tables import SHORT_LABELS, design_label
from misspec.structure.stage import settled_fit

COLOURS = dict(
    zip(SHORT_LABELS.values(), (PALETTE[j] for j in cycle((3, 0, 9, 1, 4, 2, 5, 7))), strict=False)
)


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        Design=table["design"].map(design_label), Test=table["method"].map(SHORT_LABELS)
    )


def power_figure(rates: pd.DataFrame, level: float) -> Figure:
    """Bootstrap rejection rates, a panel for each q and n."""
    groups = list(_labelled(rates).groupby(["q", "n"]))
    height = max(0.8 + 0.42 * rates["design"].nunique(), 2.2)
    size = (min(max(11 / len(groups), 2.8), 8), height)
    with panels(1, len(groups), size, sharey=True) as (figure, axes):
        for axis, ((q, n), rows) in zip(axes.flat, groups, strict=True):
            sns.stripplot(
                rows,
                x="rejection_rate",
                y="Design",
                hue="Test",
                palette=COLOURS,
                dodge=True,
                order=list(dict.fromkeys(rates["design"].map(design_label))),
                jitter=False,
                size=5,
                legend=axis is axes[0, -1],
                ax=axis,
            )
            axis.axvline(level, color=MUTED, linewidth=1, linestyle="--")
            axis.set(
                title=f"q = {q}, n = {n}", xlabel="rejection rate", ylabel="", xlim=(-0.03, 1.03)
            )
            for boundary in range(1, rates["design"].nunique()):
                axis.axhline(boundary - 0.5, color="#e8e8e8", linewidth=0.8)
        sns.move_legend(axes[0, -1], "upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def sensitivity_figure(rates: pd.DataFrame, swept: str, level: float) -> Figure:
    rates = _labelled(rates)
    tests, sizes = rates["Test"].unique(), list(rates.groupby(["q", "n"]))
    with panels(len(sizes), len(tests), (max(2.8, 8 / len(tests)), 2.4), sharey=True) as (
        figure,
        axes,
    ):
        for row, ((q, n), rows) in zip(axes, sizes, strict=True):
            for axis, test in zip(row, tests, strict=True):
                own, is_last = rows[rows["Test"] == test], axis is axes[0, -1]
                style = {"hue": "Design", "marker": "o", "palette": "colorblind", "errorbar": None}
                sns.lineplot(own, x=swept, y="rejection_rate", legend=is_last, ax=axis, **style)
                axis.axhline(level, color=MUTED, linewidth=1, linestyle="--")
                symbol = "σ" if swept == "bandwidth" else "ν"
                axis.set(title=f"{test}, q = {q}, n = {n}", xlabel=symbol, ylabel="rejection rate")
                axis.set(ylim=(-0.03, 1.03), xticks=rates[swept].unique())
        if axes[0, -1].get_legend():
            sns.move_legend(axes[0, -1], "upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def calibration_figure(pvalues: pd.DataFrame) -> Figure:
    """The distribution of p-values under the null, at each design's largest n."""
    pvalues = _labelled(pvalues.dropna(subset="pvalue"))
    pvalues = pvalues[pvalues["n"] == pvalues.groupby("design")["n"].transform("max")]
    groups = list(pvalues.groupby(["Design", "q", "n"], sort=False))
    columns = min(len(groups), 4)
    grid = np.linspace(0, 1, 201)
    with panels(
        -(-len(groups) // columns), columns, (3.0, 3.8 if len(groups) <= 4 else 2.8), sharey=True
    ) as (figure, axes):
        handles = {}
        for axis, ((design, q, n), rows) in zip(axes.flat, groups, strict=False):
            axis.plot([0, 1], [0, 1], color="black", linewidth=0.8)
            for (test, inference, variance), part in rows.groupby(
                ["Test", "inference", "variance"], sort=False
            ):
                how = f"analytic, {variance}" if inference == "analytic" else "bootstrap"
                style = {"bootstrap": "-", "analytic, paper": ":"}.get(how, "--")
                below = np.searchsorted(np.sort(part["pvalue"]), grid, side="right") / len(part)
                handles[f"{test} ({how})"] = axis.plot(
                    grid, below, style, color=COLOURS[str(test)]
                )[0]
            axis.set(title=f"{design}, q = {q}, n = {n}", xlabel="level")
        for axis in axes[:, 0]:
            axis.set_ylabel("rejection rate")
        for axis in axes.flat[len(groups) :]:
            axis.set_visible(False)
        place: Any = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
        figure.legend(handles.values(), handles, ncols=max(columns, 2), **place)
    return figure


def direction_figure(seed: int) -> Figure:
    """DGP 3 with two covariates, so that the direction can be drawn."""
    x, y = draw_paper_design("dgp3", stream(seed, "picture"), 1500, 2)
    model = paper_model("dgp3", x, y)
    settings = Settings(standardize=False, train_share=0.1, seed=seed)
    test = run_test(OneClassSvm.name, model, settled_fit(model), settings)
    assert isinstance(test, OneClassSvm)
    split, direction, score = test.split, test.direction, test.score
    points, residual = x[split.test], score.projected_residual
    with panels(1, 2, (5.2, 4.0)) as (figure, axes):
        left, right = axes.flat
        dots = left.scatter(*points.T, c=residual, cmap="vlag", vmin=-2.5, vmax=2.5, s=12)
        left.tricontour(*points.T, score.direction, levels=5, colors="black", linewidths=0.8)
        left.scatter(*x[direction.support].T, marker="x", color="black", s=14, linewidths=0.7)
        left.set(
            xlabel="x1", ylabel="x2", title="Test rows, the direction's contours, support rows (×)"
        )
        figure.colorbar(dots, ax=left, label="residual")
        bins = pd.Series(score.direction).groupby(pd.qcut(score.direction, 10), observed=True)
        centres, band = bins.transform("mean"), ("se", 1.96)
        sns.lineplot(x=centres, y=residual, marker="o", errorbar=band, color=ACCENT, ax=right)
        right.axhline(0, color=MUTED, linewidth=1)
        right.set(xlabel="value of the direction", ylabel="mean residual, with 95% band")
        right.set_title("Residuals along the direction")
    return figure
