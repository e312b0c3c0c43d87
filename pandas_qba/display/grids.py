"""Plots of the table from ``sweep``. Importing this module imports matplotlib."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import RATIOS, null_of, on_the_scale
from pandas_qba.display import axes
from pandas_qba.display.axes import PLAIN
from pandas_qba.errors import ParameterError

_MOST_BANDS = 4
_MOST_MARKERS = 15
_TICK_WIDTH, _AXIS_WIDTH = 20, 56
"""Characters for each named value, or for all of them where that gives more."""
_LEGEND_HEIGHT = 3.2


def _numeric(column: pd.Series) -> bool:
    return pd.api.types.is_any_real_numeric_dtype(column) and bool(column.notna().all())


def _named(column: pd.Series) -> tuple[Floats, list[str]]:
    """Return where each row lies among named values, and their labels."""
    codes, names = pd.factorize(column.astype(object).map(str))
    columns = max(_TICK_WIDTH, _AXIS_WIDTH // len(names))
    return codes.astype(float), [axes.wrap(name, columns) for name in names]


def _place(ax: Axes, which: Literal["x", "y"], column: pd.Series) -> Floats:
    """Name an axis after a column, and return where each row lies on it."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    axes.name_axis(axis, column.name)
    if _numeric(column):
        return column.to_numpy(dtype=float)
    places, labels = _named(column)
    axis.set_ticks(range(len(labels)), labels, **PLAIN)
    return places


def _shown(table: pd.DataFrame, name: str, measure: str | None) -> Floats:
    values = table[name].to_numpy(dtype=float, na_value=np.nan)
    return np.where(on_the_scale(values, measure), values, np.nan)


def _room(column: pd.Series) -> tuple[float, float]:
    """Return the inches that the horizontal axis needs: across, and for its labels below."""
    if _numeric(column):
        return 4.6, 0
    _, labels = _named(column)
    widest, tallest = axes.extent(labels)
    return max(4.6, (widest + 0.1) * len(labels)), tallest - axes.LINE


def lines(
    table: pd.DataFrame, x: Hashable, by: Hashable | None, measure: str | None, ax: Axes | None
) -> Axes:
    """Draw the estimate against one axis, with a line for each value of another."""
    value, lower, upper = (_shown(table, name, measure) for name in ("value", "lower", "upper"))
    keys = pd.Series("", table.index) if by is None else table[by]
    codes, groups = pd.factorize(keys if _numeric(keys) else keys.astype(object).map(str))
    labels = [
        (f"{group:g}" if _numeric(keys) else str(group))
        + (" (no result)" if np.isnan(value[codes == code]).all() else "")
        for code, group in enumerate(groups)
    ]
    name = axes.wrap(by)
    widest, tallest = axes.extent(map(axes.wrap, labels))
    columns = math.ceil(len(labels) * (tallest + 0.04) / _LEGEND_HEIGHT)
    beside = 1 if by is None else max(columns * (widest + 0.7), axes.extent([name])[0])
    across, below = _room(table[x])
    ax = axes.prepare(ax, 0.8 + across + beside, 4 + below)
    axes.effect_axis(ax, "y", measure)
    places = _place(ax, "x", table[x])
    many = len(groups) > len(axes.COLOURS)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(groups))) if many else axes.COLOURS
    entries: list[tuple[Artist, str]] = []
    for code, (label, colour) in enumerate(zip(labels, colours, strict=False)):
        rows = np.flatnonzero(codes == code)
        rows = rows[np.argsort(places[rows])]
        dash = axes.DASHES[code % len(axes.DASHES)] if _numeric(table[x]) else "none"
        marker = "osD^vP"[code % 6] if len(rows) <= _MOST_MARKERS or dash == "none" else ""
        # Along named values the groups stand side by side, or their limits would overlap.
        at = places[rows] + (dash == "none") * 0.5 * ((code + 0.5) / len(groups) - 0.5)
        (line,) = ax.plot(at, value[rows], color=colour, ls=dash, marker=marker, ms=4)
        line.set_label(label)
        entries.append((line, label))
        if dash == "none" or len(rows) == 1:
            # On a log axis, matplotlib 3.8 scales the view wrongly for vlines.
            ax.plot([at, at], [lower[rows], upper[rows]], color=colour)
        elif len(groups) == 1:
            ax.fill_between(at, lower[rows], upper[rows], color=colour, alpha=0.15, lw=0)
        elif len(groups) <= _MOST_BANDS:
            # Shaded bands that overlap would merge into one, so these have only outlines.
            ax.fill_between(at, lower[rows], upper[rows], fc="none", ec=colour, ls=dash, lw=0.7)
    # Impossible combinations at either end show as a gap, not as a shorter axis.
    ax.update_datalim([(places.min(), 1), (places.max(), 1)], updatey=False)
    ax.autoscale_view()
    if by is not None:
        axes.legend(ax, entries, name, loc="center left", bbox_to_anchor=(1, 0.5), ncols=columns)
    return ax


def use_lines(on: str) -> str:
    """Word the cure for a table that has no contours."""
    return "Use kind='lines'." if on == "value" else "Use kind='lines' and leave out on=."


def contour(
    table: pd.DataFrame, x: Hashable, y: Hashable, on: str, measure: str | None, ax: Axes | None
) -> Axes:
    """Draw contours of the estimate over two axes, with the null as a heavy line."""
    for name in (x, y):
        if not _numeric(table[name]) or table[name].nunique() < 2:
            raise ParameterError(
                f"Contours need two or more numbers on the axis {name!r}. {use_lines(on)}"
            )
    grid = table.assign(value=_shown(table, on, measure)).pivot(index=y, columns=x, values="value")
    values = grid.to_numpy(dtype=float)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise ParameterError(f"The column {on!r} is missing or constant, so it has no contours.")
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    even = ticker.MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(low, high)
    ticks = axes.ratio_ticks(low, high, 10) if measure in RATIOS else np.round(even, 12).tolist()
    null = null_of(measure)
    crossed = null is not None and low < null < high
    levels = [level for level in ticks if low < level < high and level != null]
    scale = np.log if measure in RATIOS else np.positive
    surface = (grid.columns.to_numpy(float), grid.index.to_numpy(float), scale(values))

    ax = axes.prepare(ax, 5.6, 4.6)
    _place(ax, "x", table[x])
    _place(ax, "y", table[y])
    bands = scale(np.unique([low, high, *levels, *([null] if crossed else [])]))
    # Paleness keeps the labels legible, and the null is white.
    norm = None if null is None else CenteredNorm(0, 1.7 * np.abs(bands).max())
    ax.contourf(*surface, bands, cmap="Blues" if null is None else "PuOr_r", norm=norm, alpha=0.8)
    name = axes.title(measure) if on == "value" else f"{axes.title(measure)}, {on} limit"
    entries: list[tuple[Artist, str]] = [(Line2D([], [], color=axes.GREY, lw=0.8), name)]
    if levels:
        thin = ax.contour(*surface, scale(levels), colors="0.3", linewidths=0.7, linestyles="-")
        texts = {at: axes.number(level) for at, level in zip(thin.levels, levels, strict=True)}
        ax.clabel(thin, fmt=texts, fontsize="small", colors="black")
    if crossed:
        ax.contour(*surface, [0], colors="black", linewidths=2.2).set_gid("null")
        # The line is black in any style, so on a dark one its key needs a pale edge.
        edge = [patheffects.withStroke(linewidth=4.5, foreground="white")]
        key = Line2D([], [], color="black", lw=2.2, path_effects=edge)
        entries.append((key, f"Null ({null:g})"))
    if np.isnan(values).any():
        ax.patch.set(hatch="///", edgecolor="0.8")
        ax.contourf(*surface, bands[[0, -1]], colors="white", zorder=0)
        entries.append((Patch(fill=False, hatch="///", edgecolor="0.6"), "No result"))
    axes.legend(ax, entries, ncols=3, **axes.ABOVE)
    return ax
