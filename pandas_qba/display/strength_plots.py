"""Plots of how strong a bias may be. Importing this module imports matplotlib."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import RATIOS, critical_value, from_scale
from pandas_qba.base.wording import percent, phrases_of
from pandas_qba.display import axes
from pandas_qba.display.axes import BLUE, GREY, ORANGE
from pandas_qba.display.document import figure
from pandas_qba.display.plots import labelled
from pandas_qba.parameters.control_bias import ControlBias

_MOST_ROWS = 30


def benchmark_plot(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each covariate's E-value, the largest on top, beside the one that would be needed."""
    shown = table.sort_values("evalue", ascending=False, kind="stable").head(_MOST_ROWS)
    ax = labelled(ax, phrases_of(shown), 0.3, 5.0, 1.4)
    rows, sizes = np.arange(len(shown)), shown["evalue"].to_numpy(float)
    needed = float(table["needed"].iloc[0])
    every = np.append(sizes, needed)
    top = max(every[np.isfinite(every)].max(initial=1) ** 1.1, 1.1)
    sizes = np.minimum(sizes, top)
    ax.hlines(rows, 1, sizes, color=BLUE, linewidth=1.2)
    (dots,) = ax.plot(sizes, rows, "o", color=BLUE, clip_on=False)
    line = ax.axvline(min(needed, top), color=ORANGE, linewidth=1.8, clip_on=False)
    axes.log_axis(ax, "x")
    ax.set(xlim=(1, top), xlabel="E-value: risk ratio with both exposure and outcome")
    has_limits = "lower" in table and table["lower"].notna().any()
    what = "interval" if has_limits else "estimate"
    entries: list[tuple[Artist, str]] = [
        (dots, "strength of the covariate"),
        (line, f"needed for the {what} to reach the null: {figure(needed)}"),
    ]
    name = f"The {len(shown)} strongest of {len(table):,}" if len(shown) < len(table) else ""
    axes.legend(ax, entries, name, ncols=2, **axes.ABOVE)
    return ax


def rosenbaum_curve(
    p_value: Callable[[float], float], gamma: float, end: float, threshold: float, ax: Axes | None
) -> Axes:
    """Draw the largest p-value up to some gamma, and mark where it crosses the threshold."""
    ax, gammas = axes.prepare(ax), np.linspace(1, end, 80)
    ax.plot(gammas, [p_value(each) for each in gammas], color=BLUE)
    entries: list[tuple[Artist, str]] = [
        (ax.axhline(threshold, color=GREY, linewidth=0.9, linestyle="--"), f"p = {threshold:g}")
    ]
    if gamma > 1:
        (dot,) = ax.plot(gamma, threshold, "o", color=ORANGE)
        entries.append((dot, f"reached at {figure(gamma)}"))
    ax.set(xlim=(1, end), ylim=(0, None), ylabel="Largest one-sided p-value")
    ax.set_xlabel("Gamma: ratio of the odds of exposure within a matched set")
    axes.legend(ax, entries, ncols=2, **axes.ABOVE)
    return ax


def robustness_contours(
    result: Callable[[Floats, Floats], Floats],
    name: str,
    needed: float,
    marks: Mapping[str, tuple[float, float]],
    ax: Axes | None,
) -> Axes:
    """Draw contours of a result over the two partial R2, with 0 as a heavy line."""
    ax = axes.prepare(ax, 5.6, 5.4)
    points = np.array([(0, 0), *marks.values()], dtype=float)
    right, top = np.minimum(
        np.maximum(1.25 * points.max(axis=0), max(2.5 * needed, 0.02)), (0.98, 1)
    )
    x, y = np.meshgrid(np.linspace(0, right, 201), np.linspace(0, top, 201))
    heights = result(x, y)
    # Toward an R2 of 1 the bias grows without limit, and would take all the contours.
    levels = ticker.MaxNLocator(8).tick_values(*np.quantile(heights, [0.03, 0.97]))
    levels = levels[np.abs(levels) > 1e-9 * np.ptp(levels)]
    lines = ax.contour(x, y, heights, levels, colors=GREY, linewidths=0.8, linestyles="solid")
    # The contours are labelled along one ray, on the side of the diagonal that has no marks.
    across, up = points[-1] / (right, top)
    ray = (
        np.linspace(0.15, 0.95, 400)[:, None]
        * (right, top)
        * ((1, 0.6) if up >= across else (0.6, 1))
    )
    crossings = np.diff(result(*ray.T) > levels[:, None]).any(axis=0)
    ax.clabel(lines, fmt="%g", fontsize="small", manual=ray[1:][crossings])
    entries: list[tuple[Artist, str]] = [(Line2D([], [], color=GREY), f"bias-adjusted {name}")]
    if heights.min() < 0 < heights.max():
        ax.contour(x, y, heights, [0], colors=ORANGE, linewidths=2)
        entries.append((Line2D([], [], color=ORANGE, linewidth=2), "0"))
    for label, point, shape in zip(["as fitted", *marks], points, itertools.cycle("osD^vP")):
        (mark,) = ax.plot(*point, shape, color=BLUE, markersize=5, clip_on=False, zorder=3)
        entries.append((mark, f"{label} ({float(result(*point)):.3g})"))
    ax.set(
        xlim=(0, right),
        ylim=(0, top),
        xlabel="Partial R² of the confounder with the exposure",
        ylabel="Partial R² of the confounder with the outcome",
    )
    axes.legend(ax, entries, ncols=2, **axes.ABOVE)
    return ax


def control_plot(
    bias: ControlBias, estimate: tuple[float, float], measure: str, level: float, ax: Axes | None
) -> Axes:
    """Draw each control against its standard error, over the region that bias and chance fill."""
    ax = axes.prepare(ax, 6.4, 4.8)
    scaled = partial(from_scale, measure=measure)
    value, error = estimate
    errors = np.linspace(0, 1.08 * np.nanmax([*bias.errors, error]), 100)
    critical = critical_value(level)
    reach = critical * np.hypot(bias.spread, errors)
    low, high = scaled(bias.mean - reach), scaled(bias.mean + reach)
    band = ax.fill_betweenx(errors, low, high, color=BLUE, alpha=0.15, linewidth=0)
    mean = ax.axvline(float(scaled(np.array(bias.mean))), color=BLUE, linewidth=1)
    for sign in (-1, 1):
        (chance,) = ax.plot(scaled(sign * critical * errors), errors, ":", color=GREY)
    (dots,) = ax.plot(scaled(bias.effects), bias.errors, "o", color=BLUE, markersize=4)
    entries: list[tuple[Artist, str]] = [
        (dots, "negative controls"),
        (mean, "their mean bias"),
        (band, f"{percent(level)} under bias and chance"),
        (chance, f"{percent(level)} under chance alone"),
    ]
    # An estimate whose error is not known yet stands on the axis.
    (mark,) = ax.plot(value, np.nan_to_num(error), "D", color=ORANGE, clip_on=False, zorder=3)
    entries.insert(0, (mark, "estimate, before calibration"))
    axes.effect_axis(ax, "x", measure)
    ax.set_xlim(axes.span([*scaled(bias.effects), value, low[0], high[0]], measure))
    ax.set_ylim(0, errors[-1])
    ax.set_ylabel("Standard error of the log ratio" if measure in RATIOS else "Standard error")
    axes.legend(ax, entries, ncols=2, **axes.ABOVE)
    return ax
