"""Figures of tests on real data."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from misspec.diagnosis.findings import Finding, Quantiles, Reliability, ResidualMap
from misspec.methods.table import METHODS
from misspec.numerics.arrays import Floats
from misspec.reports.canvas import ACCENT, MUTED, PALETTE, literal, panels
from misspec.reports.text import format_pvalue
from misspec.settings import LEVEL

SMALLEST_SHOWN = 1e-8


def findings_figure(findings: list[Finding], managed: bool = False) -> Figure:
    findings = [finding for finding in findings if finding.curves] or findings
    size = (4.0, 3.4) if len(findings) > 1 else (6.0, 3.6)
    with panels(1, len(findings), size, managed) as (figure, axes):
        for axis, finding in zip(axes.flat, findings, strict=True):
            axis.axhline(0, color=MUTED, linewidth=1)
            handles = []
            for curve, colour in zip(finding.curves, PALETTE * 2, strict=False):
                if curve.x and isinstance(curve.x[0], str):
                    half = np.subtract(curve.high, curve.mean)
                    levels = [literal(str(level)) for level in curve.x]
                    handles.append(axis.errorbar(levels, curve.mean, half, fmt="o", color=colour))
                    axis.tick_params("x", rotation=45)
                else:
                    axis.fill_between(
                        curve.x, curve.low, curve.high, color=colour, alpha=0.18, lw=0
                    )
                    handles += axis.plot(curve.x, curve.mean, "o-", color=colour, markersize=3.5)
            if len(handles) > 1:
                # The space keeps Matplotlib from hiding a name that starts with an underscore.
                names = [f" {literal(curve.label)}" for curve in finding.curves]
                axis.legend(handles, names, fontsize="x-small", framealpha=0.7)
            title = f"{literal(finding.label)} (p = {format_pvalue(finding.pvalue)})"
            axis.set(title=textwrap.fill(title, 44), xlabel=literal(finding.axis))
        axes[0, 0].set_ylabel("mean residual, with 95% band")
    return figure


def quantiles_figure(quantiles: Quantiles, managed: bool = False) -> Figure:
    ranks, rows = np.array(quantiles.ranks) + 1, quantiles.rows
    expected = ndtri((ranks - 0.5) / rows)
    low, high = (ndtri(betaincinv(ranks, rows + 1 - ranks, share)) for share in (0.025, 0.975))
    with panels(1, 1, (4.0, 2.8), managed) as (figure, axes):
        axis = axes[0, 0]
        axis.fill_between(expected, low, high, color=MUTED, alpha=0.2, lw=0)
        axis.plot(expected, expected, color=MUTED, linewidth=1)
        axis.plot(expected, quantiles.values, "o", color=PALETTE[0], markersize=3)
        axis.set(xlabel="normal quantile", ylabel="quantile residual")
    return figure


def reliability_figure(found: Reliability, managed: bool = False) -> Figure:
    columns = min(len(found.curves), 3)
    size = (5.0, 3.8) if columns == 1 else (3.6, 3.0)
    with panels(-(-len(found.curves) // columns), columns, size, managed) as (figure, axes):
        for axis, curve in zip(axes.flat, found.curves, strict=False):
            right = curve.x if found.level is None else [found.level] * len(curve.x)
            axis.fill_between(curve.x, curve.low, curve.high, color=PALETTE[0], alpha=0.18, lw=0)
            axis.plot(curve.x, right, color=ACCENT, linewidth=1)
            axis.plot(curve.x, curve.mean, "o-", color=PALETTE[0], markersize=3.5)
            observed = "observed mean" if found.level is None else "share of rows above it"
            axis.set(title=literal(curve.label), xlabel="prediction", ylabel=observed)
        for axis in axes.flat[len(found.curves) :]:
            axis.set_visible(False)
    return figure


def map_figure(found: ResidualMap, managed: bool = False) -> Figure:
    # A degree of longitude is shorter than one of latitude, away from the equator.
    aspect = 1 / max(np.cos(np.radians(np.mean(found.north))), 0.2) if found.in_degrees else 1
    limit = max(float(np.quantile(np.abs(found.residual), 0.95)), 1e-9)
    with panels(1, 1, (6.0, 4.6), managed) as (figure, axes):
        axis, size = axes[0, 0], 22 if len(found.east) > 200 else 50
        colours = {"c": found.residual, "cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        dots = axis.scatter(found.east, found.north, size, edgecolors=MUTED, lw=0.2, **colours)
        axis.set(xlabel=literal(found.names[0]), ylabel=literal(found.names[1]))
        axis.set_aspect(aspect, "datalim")
        axis.locator_params(nbins=5)
        figure.colorbar(dots, ax=axis, label="mean residual, in standard deviations", extend="both")
    return figure


def draws_figure(tests: dict[str, tuple[float, Floats]], managed: bool = False) -> Figure:
    """For each method, its statistic beside its bootstrap draws."""
    columns = min(len(tests), 3)
    with panels(-(-len(tests) // columns), columns, (4.0, 2.3), managed) as (figure, axes):
        for axis, (method, (statistic, draws)) in zip(axes.flat, tests.items(), strict=False):
            axis.stairs(*np.histogram(draws, 30), fill=True, color=PALETTE[0], alpha=0.8)
            edge = draws.max() + np.ptp(draws)
            if statistic > edge:
                label = f"observed: {statistic:.3g} →"
                axis.text(0.97, 0.85, label, color=ACCENT, ha="right", transform=axis.transAxes)
            else:
                axis.axvline(statistic, color=ACCENT)
            axis.set(title=METHODS[method].label, xlabel="statistic", ylabel="draws")
            axis.locator_params("x", nbins=5)
        for axis in axes.flat[len(tests) :]:
            axis.set_visible(False)
    return figure


def splits_figure(splits: pd.DataFrame) -> Figure:
    """`splits` has one row for each test and seed."""
    with panels(1, 1, (9, 0.9 + 0.42 * splits["test"].nunique())) as (figure, axes):
        shown = splits.assign(pvalue=splits["pvalue"].clip(lower=SMALLEST_SHOWN))
        axis = axes[0, 0]
        places, names = pd.factorize(shown["test"])
        axis.plot(shown["pvalue"], places, "o", alpha=0.45, markersize=7, color=PALETTE[0], mew=0)
        axis.set_yticks(range(len(names)), names)
        axis.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
        # Typesetting powers of ten would take longer than the rest of the figure.
        axis.xaxis.set_major_formatter("{x:g}")
        axis.minorticks_off()
        axis.axvline(LEVEL, color=ACCENT)
        axis.set(
            xlabel="p-value (the line marks 0.05; values below 1e-8 are drawn at 1e-8)", ylabel=""
        )
        axis.set_xlim(min(shown["pvalue"].min() / 2, 0.002), 1.3)
    return figure
