"""What all plots share: colours, the axis of an effect, and labels that stay text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import pyplot, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from pandas_qba.base.measures import NAMES, RATIOS, null_of, on_the_scale
from pandas_qba.display.document import width
from pandas_qba.errors import ParameterError

# From Okabe and Ito's palette, which holds up under the common kinds of colour blindness.
BLUE, ORANGE = "#0072B2", "#D55E00"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#777777"
DASHES = ("-", "--", "-.", ":")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps a user's label from being read as mathematics."""
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
"""Places a legend over the Axes."""

CHARACTER, LINE = 0.08, 0.18
"""Inches to allow for a character and a line of a label."""

_MOST_TICKS = 8
_LABEL_WIDTH, _AXIS_WIDTH = 34, 48
_LADDERS = ((1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def ratio_ticks(low: float, high: float, most: int = _MOST_TICKS) -> list[float]:
    """Choose round numbers that lie about evenly on a log scale."""
    low, high = sorted((max(low, 1e-300), max(high, 1e-300)))
    if high / low < 3:
        even = ticker.MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
        return [tick for tick in np.round(even, 12).tolist() if low <= tick <= high]
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    for ladder in _LADDERS:
        rungs = (float(f"{rung}e{power}") for power in powers for rung in ladder)
        ticks = [tick for tick in rungs if low <= tick <= high]
        if len(ticks) <= most:
            return ticks
    stride = math.ceil(len(ticks) / (most - 2))
    return [tick for tick in ticks if round(math.log10(tick)) % stride == 0]


class _RatioLocator(ticker.LogLocator):
    """Follows the view, so that ticks stay right after the user's own ``set_xlim``."""

    def __call__(self) -> list[float]:
        assert isinstance(self.axis, Axis)
        room = min(max(self.axis.get_tick_space() + 1, 5), _MOST_TICKS)
        low, high = self.axis.get_view_interval()
        ticks = ratio_ticks(low, high, room)
        if self.axis.axis_name == "x":  # type: ignore[attr-defined]
            # The tick space is counted for short numbers, not for 1.00005.
            longest = max((len(number(tick)) for tick in ticks), default=1)
            if longest > 5:
                return ratio_ticks(low, high, max(3, 5 * room // (longest + 2)))
        return ticks


def number(value: float, _position: int | None = None) -> str:
    """Write a round number in full: six digits would turn 1.000002 into 1."""
    return f"{value:.12g}" if 1e-4 <= abs(value) < 1e6 else f"{value:g}"


def wrap(label: object, columns: int = _LABEL_WIDTH) -> str:
    """Break a label into lines, keeping the breaks that it has."""
    wrapped = []
    for line in str(label).splitlines():
        characters = columns * len(line) // max(width(line), 1)  # Some take two columns.
        wrapped.append(textwrap.fill(line, characters or 1, break_on_hyphens=False))
    return "\n".join(wrapped)


def extent(labels: Iterable[str]) -> tuple[float, float]:
    """Estimate the inches of the widest and of the tallest label."""
    lines = [label.splitlines() or [""] for label in labels]
    widest = max(width(line) for label in lines for line in label)
    return CHARACTER * widest, LINE * max(map(len, lines))


def name_axis(axis: Axis, label: object, columns: int = _AXIS_WIDTH) -> None:
    """Give an axis the user's name for it."""
    axis.set_label_text(wrap(label, columns), **PLAIN)


def prepare(ax: Axes | None, across: float = 6.0, height: float = 4.0) -> Axes:
    """Return the user's Axes as they are, or those of a new figure."""
    if ax is None:
        _, ax = pyplot.subplots(figsize=(across, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise ParameterError(
            f"ax={ax!r} must be a matplotlib Axes. For a tornado plot, pick one simulation, as in "
            "table[label].plot('tornado')."
        )
    return ax


def ink() -> Any:
    """Return the colour of text in the user's style, which may be a dark one."""
    return pyplot.rcParams["text.color"]


def log_axis(ax: Axes, which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(_RatioLocator())
    axis.set_major_formatter(ticker.FuncFormatter(number))
    axis.set_minor_locator(ticker.NullLocator())


def title(measure: str | None) -> str:
    """Name a measure, if it is known."""
    return "Estimate" if measure is None else NAMES[measure].capitalize()


def effect_axis(ax: Axes, which: Literal["x", "y"], measure: str | None) -> None:
    """Scale and name the axis of an effect, and mark any null."""
    if measure in RATIOS:
        log_axis(ax, which)
    ax.set(**{f"{which}label": title(measure)})
    if (null := null_of(measure)) is not None:
        line = ax.axvline if which == "x" else ax.axhline
        line(null, color=GREY, linewidth=0.9, linestyle="--", zorder=1)


def span(values: Iterable[float], measure: str, with_null: bool = True) -> tuple[float, float]:
    """Return limits with a margin around every value that can be drawn, and the null or else 0."""
    points = np.array(list(values), dtype=float)
    points = points[on_the_scale(points, measure)]
    if with_null or not points.size or math.isclose(points.min(), points.max(), rel_tol=1e-7):
        points = np.append(points, null_of(measure) or 0)
    scaled = np.log(points) if measure in RATIOS else points
    margin = 0.07 * np.ptp(scaled) or 0.5
    ends = np.array([scaled.min() - margin, scaled.max() + margin])
    low, high = np.exp(np.clip(ends, -230, 230)) if measure in RATIOS else ends
    return float(low), float(high)


def label_rows(ax: Axes, labels: Sequence[str], headroom: float = 0.6) -> None:
    """Name the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(labels)), labels, **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -headroom)
    ax.tick_params(axis="y", length=0, pad=8)
    ax.spines["left"].set_visible(False)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], name: str = "", **place: Any) -> None:
    """Add a legend whose labels are shown as they are."""
    # Matplotlib drops a label that starts with an underscore, so the text goes in afterwards.
    box = ax.legend([artist for artist, _ in entries], ["-"] * len(entries), frameon=False, **place)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=wrap(label), **PLAIN)
    box.set_title(name)
    box.get_title().set(**PLAIN)
