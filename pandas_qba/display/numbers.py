"""How estimates and their limits are written."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from pandas_qba.base.measures import RATIOS, Interval
from pandas_qba.base.wording import capital, percent
from pandas_qba.display.document import Table, figure

_NARROW = 0.03
"""Intervals of a ratio that are all narrower than this get more decimals."""
_MOST_DECIMALS = 4


def writer(intervals: Iterable[Interval], measure: str) -> Callable[[float], str]:
    """Choose how to write results that are read together. Differences share their decimals."""
    rows = list(intervals)
    if measure in RATIOS:
        # A ratio per small unit, such as 1.012 (1.009 to 1.014), is lost in two decimals.
        widest = max((row.upper - row.lower for row in rows if row.upper > row.lower), default=1)
        narrow = 1e-9 < widest < _NARROW
        return (
            partial(figure, decimals=math.ceil(math.log10(_NARROW / widest)) + 2)
            if narrow
            else figure
        )
    sizes = [abs(number) for row in rows for number in row if 0 < abs(number) < math.inf]
    if not sizes or not 1e-6 < max(sizes) < 1e6:
        return figure
    decimals = max(2, 2 - math.floor(math.log10(max(sizes))))

    def write(number: float) -> str:
        if not math.isfinite(number):
            return figure(number)
        text = f"{number:z.{decimals}f}"
        # Rounding must not hide on which side of the null a number lies.
        return f"{number:.1g}" if float(text) == 0 and abs(number) > 1e-9 * max(sizes) else text

    return write


def one_precision(intervals: Iterable[Interval], measure: str) -> Callable[[float], str]:
    """Choose the decimals for a figure, in which every number has the same."""
    rows = list(intervals)
    write = writer(rows, measure)
    sizes = [abs(number) for row in rows for number in row if 0 < abs(number) < math.inf]
    if not sizes or not 1e-6 < max(sizes) < 1e6:
        return write
    decimals = len(write(2.0).partition(".")[2])
    if measure in RATIOS:
        # The smallest ratio keeps a digit, if that does not burden all the others.
        decimals = max(decimals, min(-math.floor(math.log10(min(sizes))), _MOST_DECIMALS))
    return lambda number: f"{number:z.{decimals}f}"


def limits(interval: Interval, write: Callable[[float], str] = figure) -> str:
    """Write limits, or a dash."""
    _, lower, upper = interval
    if math.isnan(lower):
        return "-" if math.isnan(upper) else f"up to {write(upper)}"
    if math.isnan(upper):
        return f"from {write(lower)}"
    if write(lower) == write(upper) and not math.isclose(lower, upper, rel_tol=1e-6):
        # Rounding must not make a narrow interval look like none.
        decimals = max(1 - math.floor(math.log10(upper - lower)), 0)
        return f"{lower:.{decimals}f} to {upper:.{decimals}f}"
    return f"{write(lower)} to {write(upper)}"


def with_limits(interval: Interval, measure: str) -> str:
    """Write a value, and any limits in brackets."""
    write = writer([interval], measure)
    return f"{write(interval.value)} ({limits(interval, write)})".removesuffix(" (-)")


def in_prose(intervals: Iterable[Interval], measure: str) -> Callable[[float], str]:
    """Choose likewise for a paper, which spells out what is not a number."""
    write = writer(intervals, measure)
    words = {"inf": "infinity", "-inf": "minus infinity", "NaN": "none"}
    return lambda number: words.get(write(number), write(number))


def results(
    rows: Mapping[str, Interval], measure: str, level: float, in_full: str | None = None
) -> Table:
    """Tabulate estimates. A paper names the measure `in_full`, and spells out infinity."""
    write = (in_prose if in_full else writer)(rows.values(), measure)
    body = [[name, write(row.value), limits(row, write)] for name, row in rows.items()]
    title = capital(in_full) if in_full else measure
    return Table(["", title, f"{percent(level)} interval"], body)


def without_empty_limits(interval: Interval) -> Interval:
    """Drop limits that only repeat the value, as those of draws that do not vary do."""
    is_empty = math.isclose(interval.lower, interval.upper, rel_tol=1e-9)
    return Interval(interval.value) if is_empty else interval


def median_and_range(interval: Interval, form: str) -> str:
    """Write a distribution's median and central range, with the decimals that its width needs."""
    width = interval.upper - interval.lower
    if 1e-8 < width < 1e6:
        # A tail that is much shorter than the other must not round away.
        tails = [interval.value - interval.lower, interval.upper - interval.value]
        smallest = max(min(tails), width / 100)
        decimals = max(2, 1 - math.floor(math.log10(smallest)))
        median, lower, upper = (f"{number:z,.{decimals}f}" for number in interval)
    else:
        median, lower, upper = (f"{number:.4g}" for number in interval)
    return form.format(median, lower, upper)


def p_value(value: float) -> str:
    """Write a p-value as journals do."""
    return "p < 0.001" if value < 0.001 else f"p = {value:.{2 if value >= 0.1 else 3}f}"
