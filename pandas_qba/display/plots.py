"""Plots of one result or one distribution. Importing this module imports matplotlib."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pandas_qba.analysis.formulas.bias_factors import confounding_bound
from pandas_qba.analysis.risk_curves import Bands, RiskCurves
from pandas_qba.base.arrays import Floats, expit
from pandas_qba.base.wording import capital, percent, phrases_of
from pandas_qba.corrections.chain import Chain
from pandas_qba.display import axes, variables
from pandas_qba.display.axes import BLUE, ORANGE
from pandas_qba.display.document import figure
from pandas_qba.records.outcomes import EVENT

_MOST_BARS = 15
_MOST_ROWS = 40
_BAND_OPACITY = 0.18
_CUSTOMARY = 0.1
"""The standardized difference within which a covariate is usually called balanced."""


def labelled(
    ax: Axes | None, names: Iterable[object], row: float, across: float, extra: float
) -> Axes:
    """Return Axes with a row for each name, in a figure as large as the names need."""
    labels = [axes.wrap(name) for name in names]
    widest, tallest = axes.extent(labels)
    ax = axes.prepare(ax, across + widest, extra + max(row, tallest) * len(labels))
    axes.label_rows(ax, labels)
    return ax


def tornado(
    table: pd.DataFrame, center: float, measure: str, are_correlated: bool, ax: Axes | None
) -> Axes:
    """Draw bars from the median result to that in each parameter's lowest and highest tenth."""
    shown = table.head(_MOST_BARS)
    ax = labelled(ax, map(capital, shown.index), 0.42, 5.0, 1.25)
    tips = shown[["low", "high"]].to_numpy(dtype=float)
    view = axes.span([center, *tips.ravel()], measure, with_null=False)
    axes.effect_axis(ax, "x", measure)
    ax.set_xlim(view)
    start, rows = float(np.clip(center, *view)), np.arange(len(shown))
    entries: list[tuple[Artist, str]] = []
    # Each end has its own half of the row, since both may lie on one side of the median.
    for values, shift, colour, side in zip(
        np.clip(tips, *view).T, (-0.17, 0.17), (BLUE, ORANGE), ("lowest", "highest"), strict=True
    ):
        # A combination of coefficients has no low and high end of its own.
        colours = np.where(shown["combined"], axes.GREY, colour).tolist()
        ax.barh(rows + shift, values - start, 0.34, start, color=colours)
        entries.append((Patch(color=colour), f"{side} tenth"))
        for edge, arrow in zip(view, "<>", strict=True):
            for row in rows[values == edge]:
                ax.plot(edge, row + shift, arrow, color=axes.ink(), clip_on=False)
    ax.axvline(start, color=axes.ink(), linewidth=1)
    if shown["combined"].any():
        entries.append((Patch(color=axes.GREY), "either end"))
    name = "Median result with the parameter in its"
    if are_correlated:
        name = f"A bar includes the effects of correlated parameters\n{name}"
    if len(shown) < len(table):
        name = f"The first {len(shown)} of {len(table):,} parameters\n{name}"
    axes.legend(ax, entries, name, ncols=3, **axes.ABOVE)
    return ax


def evalue_curves(
    sizes: Mapping[str, float], biases: Sequence[str], ax: Axes | None, exposure: str, outcome: str
) -> Axes:
    """Draw, through each E-value, the pairs of risk ratios that give as much bias."""
    # The curves hold either kind of misclassification at the E-value.
    paired = [name for name in biases if "misclassification" not in name]
    ax = axes.prepare(ax, 5.2, 4.8)
    sizes = {name: size for name, size in sizes.items() if not math.isnan(size)}
    largest = max((size for size in sizes.values() if size < 1e100), default=1)
    # The curve of an E-value near 1 would otherwise hide in the corner.
    top = largest * (min(4, largest**3) if 1.001 < largest < 2 else 4)
    entries: list[tuple[Artist, str]] = []
    for (name, size), colour, dash in zip(sizes.items(), axes.COLOURS, axes.DASHES, strict=False):
        x = y = np.empty(0)
        if 1 < size < top:
            # The curve is its own mirror image, and its flat half needs few points.
            far = np.geomspace(size, top, 200)
            bias = confounding_bound(far[0], far[0])
            near = bias * (far - 1) / (far - bias)
            x, y = np.concatenate([near[::-1], far]), np.concatenate([far[::-1], near])
        (line,) = ax.plot(x, y, color=colour, linestyle=dash)
        if size < top:
            ax.plot(size, size, "o", color=colour, clip_on=False)
        entries.append((line, f"{name}: E-value {figure(size)}"))
    axes.log_axis(ax, "x")
    axes.log_axis(ax, "y")
    pairs = {
        "confounding": (f"{exposure} and confounder", f"confounder and {outcome}"),
        "selection": ("selection and hidden factor", f"hidden factor and {outcome}"),
        "selected_population": (
            f"{exposure} and hidden factor, among the selected",
            f"hidden factor and {outcome}",
        ),
    }
    ax.set(xlim=(1, top), ylim=(1, top))
    for side, axis in enumerate((ax.xaxis, ax.yaxis)):
        label = "Risk ratio of " + ",\nand of ".join(pairs[name][side] for name in paired)
        axes.name_axis(axis, label, columns=60)
    held = "With misclassification at the E-value" if len(paired) < len(biases) else ""
    axes.legend(ax, entries, held, **axes.ABOVE)
    return ax


def _distribution(ax: Axes | None, label: str, edges: Floats, heights: Floats | None) -> Axes:
    """Draw a density, or without heights the one value that holds all the probability."""
    ax = axes.prepare(ax, 5.0, 3.0)
    # Distributions drawn on the same Axes differ in colour, and a legend tells them apart.
    earlier = [(a, str(a.get_label())) for a in ax.get_children() if a.get_gid() == "density"]
    colour = axes.COLOURS[len(earlier) % len(axes.COLOURS)]
    artist: Artist
    if heights is None:
        (artist,) = ax.plot(
            [edges[0]] * 2, [0, 1], color=colour, transform=ax.get_xaxis_transform()
        )
    else:
        artist = ax.stairs(heights, edges, fill=True, color=colour, alpha=0.5, linewidth=0)
    artist.set(gid="density", label=label)
    axes.name_axis(ax.xaxis, "Value" if earlier else label)
    ax.set_ylabel("Density")
    if earlier:
        axes.legend(ax, [*earlier, (artist, label)])
    return ax


def density(quantile: Callable[[Floats], Floats], label: str, ax: Axes | None) -> Axes:
    """Draw the density that a quantile function implies."""
    # Even steps in the logit resolve the tails as well as the middle.
    chances = expit(np.linspace(-16, 16, 16_001))
    values = quantile(chances)
    low, high = np.interp([0.002, 0.998], chances, values)
    if math.isclose(low, high, rel_tol=1e-12):
        return _distribution(ax, label, values, None)
    reach = 0.1 * (high - low)
    edges = np.linspace(max(values[0], low - reach), min(values[-1], high + reach), 601)
    heights = np.diff(np.interp(edges, values, chances)) / np.diff(edges)
    return _distribution(ax, label, edges, heights)


def histogram(values: Floats, label: str, ax: Axes | None) -> Axes:
    """Draw the density of a sample."""
    if math.isclose(values.min(), values.max(), rel_tol=1e-12):
        return _distribution(ax, label, values, None)
    heights, edges = np.histogram(values, int(np.clip(math.sqrt(len(values)), 3, 60)), density=True)
    return _distribution(ax, label, edges, heights)


def balance_plot(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Join each covariate's difference before and after, the least balanced before on top."""
    sizes = table[["before", "after"]].astype(float).abs().reset_index(drop=True)
    kept = sizes.loc[sizes.max(axis=1).nlargest(_MOST_ROWS).index]
    shown = table.iloc[kept["before"].sort_values(ascending=False, kind="stable").index]
    ax = labelled(ax, phrases_of(shown), 0.26, 4.6, 1.3)
    rows = np.arange(len(shown))
    # Groups that are wholly apart differ infinitely, and are drawn beyond all the others.
    edge = 1.2 * sizes.to_numpy().max(initial=1, where=np.isfinite(sizes.to_numpy()))
    before, after = (shown[name].to_numpy(float).clip(-edge, edge) for name in ("before", "after"))
    band = ax.axvspan(-_CUSTOMARY, _CUSTOMARY, color=axes.GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=axes.GREY, linewidth=0.9, linestyle="--", zorder=1)
    ax.hlines(rows, before, after, color=axes.GREY, linewidth=0.7, zorder=1)
    entries: list[tuple[Artist, str]] = [(band, f"within {_CUSTOMARY:g}")]
    (hollow,) = ax.plot(before, rows, "o", color=axes.ORANGE, markerfacecolor=ax.get_facecolor())
    if not np.array_equal(before, after):
        (filled,) = ax.plot(after, rows, "o", color=axes.BLUE)
        entries[:0] = [(hollow, "before"), (filled, "after weighting")]
    ax.set_xlabel("Standardized difference, exposed less unexposed")
    name = f"The {len(shown)} largest of {len(table):,}" if len(shown) < len(table) else ""
    axes.legend(ax, entries, name, ncols=3, **axes.ABOVE)
    return ax


def _group(chain: Chain, code: int) -> str:
    exposure = chain.roles.exposure
    level = chain.variable(exposure).label(code)
    if exposure in chain.roles.labels:
        return variables.group(chain, exposure, level)
    return f"{exposure} = {level}"


def _style(kind: str, colour: str) -> dict[str, Any]:
    """Draw an observed curve thinner and darker, so that it shows on top of a corrected one."""
    if kind != "observed":
        return {"color": colour, "linewidth": 2.4}
    darker = np.mean([to_rgb(colour), to_rgb(axes.ink())], axis=0)
    return {"color": tuple(darker), "linewidth": 1, "linestyle": "--"}


def risk_plot(curves: RiskCurves, chain: Chain, bands: Bands | None, ax: Axes | None) -> Axes:
    """Give each level of exposure a colour, and dash the observed curves beside corrected ones."""
    levels = [level for level in curves.exposure.in_order if level in curves.observed]
    colours = dict(zip(curves.exposure.in_order, axes.COLOURS, strict=False))
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], color=colours[level]), _group(chain, level)) for level in levels
    ]
    kinds = {"": curves.observed}
    if curves.corrected is not None:
        kinds = {"bias-adjusted": curves.corrected, "observed": curves.observed}
        entries += [(Line2D([], [], **_style(kind, axes.GREY)), kind) for kind in reversed(kinds)]
    if bands is not None:
        interval = f"{percent(bands.level)} simulation interval"
        entries.append((Patch(color=axes.GREY, alpha=_BAND_OPACITY, linewidth=0), interval))
    # The figure grows by the legend, which would otherwise take its room from the curves.
    widest, _ = axes.extent(axes.wrap(label) for _, label in entries)
    beside, ax = ax is None, axes.prepare(ax, 6.2 + widest, 4.2)
    for level in curves.exposure.in_order:
        for kind, by_level in kinds.items():
            if level in by_level:
                label = ", ".join(filter(None, [_group(chain, level), kind]))
                ax.step(*by_level[level], where="post", label=label, **_style(kind, colours[level]))
    for level, limits in bands.limits.items() if bands else ():
        ax.fill_between(*limits.T, color=colours[level], alpha=_BAND_OPACITY, linewidth=0)
    roles = chain.roles
    kind = "Standardized cumulative" if curves.standardized else "Cumulative"
    what, event = "risk", roles.labels(roles.outcome)
    if roles.competing:
        # The column names every kind of event, and a label in words the one that is drawn.
        case = chain.variable(roles.outcome).label(EVENT)
        what = "incidence"
        event = case if isinstance(case, str) and roles.outcome not in roles.labels else event
    axes.name_axis(ax.xaxis, roles.labels(roles.time))
    axes.name_axis(ax.yaxis, f"{kind} {what} of {event}")
    ax.set_ylim(bottom=0)
    axes.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1) if beside else None)
    return ax
