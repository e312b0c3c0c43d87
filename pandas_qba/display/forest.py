"""Forest plots, of one result or of a table. Importing this module imports matplotlib."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from pandas_qba.analysis.history import History
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import RATIOS, Interval, on_the_scale
from pandas_qba.base.wording import capital, listing, percent
from pandas_qba.display import axes, combined, describe
from pandas_qba.display import rows as table
from pandas_qba.display.draws import ends
from pandas_qba.display.numbers import one_precision, without_empty_limits
from pandas_qba.display.plots import labelled
from pandas_qba.errors import ParameterError
from pandas_qba.simulating.summary import Simulated

_GAP = 10
"""Points before each column of numbers."""
_APART = 0.17
"""The share of a row by which each of a pair lies off its middle."""


def _body(draws: Floats, measure: str) -> Floats:
    """Return the range in which a histogram is worth drawing, or nothing."""
    shown = draws[on_the_scale(draws, measure)]
    body: Floats = np.quantile(shown, [0.002, 0.998]) if shown.size else shown
    return body if shown.size and not math.isclose(*body, rel_tol=1e-9) else body[:0]


def _ridge(ax: Axes, row: int, draws: Floats, measure: str) -> None:
    """Stand a histogram of the draws on a row, and count those that no axis can hold."""
    if (body := _body(draws, measure)).size:
        bins = int(np.clip(math.sqrt(len(draws)) / 2, 8, 45))
        edges = (np.geomspace if measure in RATIOS else np.linspace)(body[0], body[1], bins + 1)
        counts, _ = np.histogram(draws, edges)
        heights = row - 0.62 * counts / max(counts.max(), 1)
        ax.stairs(heights, edges, baseline=row, fill=True, color=axes.BLUE, alpha=0.35, linewidth=0)
    if beyond := int((~on_the_scale(draws, measure)).sum()):
        note = f"{beyond:,} of {len(draws):,} draws are {ends(measure)}"
        ax.text(1, row + 0.3, note, transform=ax.get_yaxis_transform(), ha="right", size="x-small")


def _whisker(
    ax: Axes,
    row: float,
    interval: Interval,
    view: tuple[float, float],
    colour: Any,
    marker: str = "s",
) -> None:
    """Draw an estimate and its limits, with an arrowhead where one lies beyond the axis."""
    value, lower, upper = np.clip(interval, *view)
    bare = math.isnan(lower) and math.isnan(upper)
    # A single limit is joined to the estimate.
    tips = [value if math.isnan(limit) and not bare else limit for limit in (lower, upper)]
    ax.plot(tips, [row, row], color=colour, linewidth=1.5, solid_capstyle="butt")
    if value == interval.value:
        face = ax.get_facecolor() if bare else colour
        ax.plot(value, row, marker, color=colour, markerfacecolor=face, markersize=6)
    for edge, arrow in zip(view, "<>", strict=True):
        if edge in (value, lower, upper):
            ax.plot(edge, row, arrow, color=colour, markersize=6, clip_on=False)


def _diamond(ax: Axes, row: float, interval: Interval, colour: Any, height: float) -> None:
    value, lower, upper = interval
    corners = [lower, value, upper, value], [row, row - height, row, row + height]
    ax.fill(*corners, color=colour, linewidth=0.5, zorder=3)


def _numbers(interval: Interval, write: Callable[[float], str]) -> str:
    return table.written(interval, write).replace("inf", "∞")


def _beside(ax: Axes, text: str, row: float | None, points: float = 0, **style: Any) -> None:
    """Write in a column to the right: on a row, or else as its title."""
    place = ("axes fraction", "axes fraction" if row is None else "data")
    style |= {"weight": "bold", "va": "bottom"} if row is None else {"va": "center"}
    ax.annotate(
        text, (1, 1 if row is None else row), (_GAP + points, 0), place, "offset points", **style
    )


def forest(
    rows: Mapping[str, Interval],
    measure: str,
    ax: Axes | None,
    draws: Mapping[str, Floats] | None = None,
    level: float | None = None,
) -> Axes:
    """Draw each row's estimate and limits, over a histogram where `draws` has the row's name."""
    draws = draws or {}
    rows = {name: without_empty_limits(interval) for name, interval in rows.items()}
    write = one_precision(rows.values(), measure)
    texts = [_numbers(interval, write) for interval in rows.values()]
    across = 3.7 + max(1.9, axes.extent(texts)[0])
    ax = labelled(ax, rows, 0.7 if draws else 0.36, across, 0.9)
    bodies = [_body(values, measure) for values in draws.values()]
    view = axes.span(itertools.chain(*rows.values(), *bodies), measure)
    axes.effect_axis(ax, "x", measure)
    ax.set_xlim(view)
    for row, (name, interval) in enumerate(rows.items()):
        if name in draws:
            _ridge(ax, row, draws[name], measure)
        _whisker(ax, row, interval, view, axes.ink())
        _beside(ax, texts[row], row)
    if level is not None:
        _beside(ax, f"Estimate ({percent(level)} interval)", None)
    return ax


def head_rows(ax: Axes, row: int, text: str) -> None:
    """Put a heading over a row's label, for it and the rows below."""
    place = ("axes fraction", "data")
    ax.annotate(text, (0, row - 0.4), (-8, 0), place, "offset points", ha="right", weight="bold")


class _Column(NamedTuple):
    """One kind of result: how it is drawn, and its interval and text on each line."""

    title: str
    colour: Any
    marker: str
    shift: float
    intervals: list[Interval | None]
    texts: list[str]

    @property
    def inches(self) -> float:
        return axes.extent([*self.texts, self.title])[0] + 0.2


class _Panel:
    """The rows of a table that can share an axis."""

    def __init__(
        self, rows: Mapping[Hashable, table.Row], level: float, prediction: Interval | None
    ) -> None:
        self._rows = list(rows.values())
        self._measure, self._prediction = self._rows[0].history.measure, prediction
        kinds, self.lines = table.columns_and_lines(rows)
        self._shown = [each for row in self._rows for each in (row.observed, row.interval)]
        self._shown += [prediction] if prediction else []
        self._write = one_precision(self._shown, self._measure)
        self.columns = [self._column(kind, len(kinds) > 1, level) for kind in kinds]
        self._has_kinds = len({row.history.name for row in self._rows}) > 1
        self.labels = [axes.wrap(self._label(line)) for line in self.lines]
        self.labels += ["prediction interval"] * bool(prediction)

    def _label(self, line: table.Line) -> str:
        if line.is_heading:
            return capital(line.text)
        is_unnamed = line.row and self._has_kinds and line.row.history.name not in line.text
        return f"{line.text} ({line.row.history.measure})" if line.row and is_unnamed else line.text

    def _column(self, kind: str, is_paired: bool, level: float) -> _Column:
        intervals, texts = list[Interval | None](), []
        for line in self.lines:
            interval = line.row and (line.row.observed if kind == "observed" else line.row.interval)
            intervals.append(interval and without_empty_limits(interval))
            if line.reference is not None:
                texts.append(f"{self._write(line.reference)} (reference)")
            else:
                texts.append(_numbers(interval, self._write) if interval else "")
        title = f"{capital(kind)}\n({percent(level)} interval)"
        if kind == "observed":
            return _Column(title, axes.GREY, "o", -_APART, intervals, texts)
        colour, shift = (axes.BLUE, _APART) if is_paired else (axes.ink(), 0)
        return _Column(title, colour, "s", shift, intervals, texts)

    @property
    def size(self) -> tuple[float, float]:
        """The inches that it needs across, and down."""
        widest, tallest = axes.extent(self.labels)
        row = max(0.2 + 0.1 * len(self.columns), tallest)
        return 3.4 + widest + sum(each.inches for each in self.columns), 1.1 + row * len(
            self.labels
        )

    def draw(self, ax: Axes) -> None:
        """Draw the rows, with their numbers beside them."""
        axes.label_rows(ax, self.labels)
        for label, line in zip(ax.get_yticklabels(), self.lines, strict=False):
            if line.is_heading or (line.row and line.row.history.is_pool):
                label.set_fontweight("bold")
        view = axes.span(itertools.chain(*self._shown), self._measure)
        axes.effect_axis(ax, "x", self._measure)
        ax.set_xlim(view)
        names = {describe.axis_name(row.history) for row in self._rows}
        general = "Ratio" if self._has_kinds else capital(self._rows[0].history.name)
        axes.name_axis(ax.xaxis, names.pop() if len(names) == 1 else general)
        for at, line in enumerate(self.lines):
            if line.reference is not None:
                ax.plot(line.reference, at, "s", color=axes.ink(), markersize=4)
        points = 0.0
        for column in self.columns:
            _beside(ax, column.title, None, points, color=column.colour)
            for at, (line, interval) in enumerate(zip(self.lines, column.intervals, strict=True)):
                _beside(ax, column.texts[at], at, points)
                if interval and line.row:
                    is_bounded = on_the_scale(interval, self._measure).all()
                    if line.row.history.is_pool and is_bounded:
                        height = 0.17 if column.shift else 0.3
                        _diamond(ax, at + column.shift, interval, column.colour, height)
                    else:
                        _whisker(
                            ax, at + column.shift, interval, view, column.colour, column.marker
                        )
            if self._prediction and column is self.columns[-1]:
                at, limits = len(self.lines), self._prediction[1:]
                ax.plot(limits, [at, at], color=column.colour, linewidth=3, solid_capstyle="butt")
                _beside(ax, " to ".join(map(self._write, limits)), at, points)
            points += 72 * column.inches


def of_table(
    rows: Mapping[Hashable, table.Row],
    level: float,
    ax: Axes | None,
    prediction: Interval | None = None,
) -> Axes:
    """Draw observed beside bias-adjusted results, with a panel for each scale. Return the first."""
    scales: dict[str, dict[Hashable, table.Row]] = {}
    for label, row in rows.items():
        scale = "ratios" if row.history.measure in RATIOS else row.history.measure
        scales.setdefault(scale, {})[label] = row
    panels = [_Panel(each, level, prediction) for each in scales.values()]
    if ax is not None and len(panels) > 1:
        raise ParameterError(
            f"{listing(scales)} cannot share an axis. Leave out ax=, or plot each measure apart."
        )
    grid: Sequence[Axes] = [] if ax is None else [axes.prepare(ax)]
    if ax is None:
        widths, heights = zip(*(panel.size for panel in panels), strict=True)
        figure = pyplot.figure(figsize=(max(widths), sum(heights)), layout="constrained")
        grid = list(figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0])
        for each in grid:
            each.spines[["top", "right"]].set_visible(False)
    for panel, each in zip(panels, grid, strict=True):
        panel.draw(each)
    return grid[0]


def of_pool(result: History | Simulated, ax: Axes | None) -> Axes:
    """Draw a pool under its studies."""
    return of_table(table.of_pool(result), result.level, ax, combined.predicted(result))
