"""Reading a published figure."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base import measures
from pandas_qba.base.measures import RATIOS, Interval
from pandas_qba.base.ranges import (
    FINITE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    is_number,
    number,
    range_of,
)
from pandas_qba.errors import ParameterError, warn

_LOPSIDED = 1.5
"""How many times as far from the value one limit may lie as the other."""


def se_words(measure: str) -> str:
    """Name the argument with its scale, since some programs print the error of a ratio itself."""
    return "se= (the standard error of the log ratio)" if measure in RATIOS else "se="


def _value(value: Any, measure: str) -> float:
    try:
        return number(f"The {measure}", value, range_of(measure))
    except ParameterError as error:
        if measure != "RD" or not is_number(value):
            raise
        # A limit or an error below 1% would pass for a proportion.
        raise ParameterError(f"{error} Write its limits or se as proportions too.") from None


def _absent(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _limit(name: str, limit: Any, measure: str) -> float:
    if _absent(limit):
        return math.nan
    lowest = 0 if measure in RATIOS else -math.inf
    unbounded = math.inf if name == "upper" else lowest
    if pd.api.types.is_scalar(limit) and limit == unbounded:
        raise ParameterError(f"{name}={limit:g} is no limit at all. Give only the other one.")
    # Wald limits of a risk difference may pass 1 by a little, though not by percentage points.
    passes = measure == "RD" and abs(number(name, limit)) < 2
    return number(name, limit, FINITE if passes else range_of(measure))


def read_figure(
    value: Any, lower: Any, upper: Any, se: Any, measure: str, level: float
) -> tuple[Interval, float]:
    """Check a figure; return it with its limits, and its standard error."""
    value = _value(value, measure)
    if not _absent(se):
        if not (_absent(lower) and _absent(upper)):
            raise ParameterError(f"Give limits or {se_words(measure)}, not both.")
        se = number("se", se, POSITIVE_PROBABILITY if measure == "RD" else POSITIVE)
        return measures.around(value, se * measures.critical_value(level), measure), se
    lower, upper = _limit("lower", lower, measure), _limit("upper", upper, measure)
    if lower > upper:
        raise ParameterError(f"lower={lower:g} is above upper={upper:g}. Swap the limits.")
    if lower > value or value > upper:
        passed = f"lower={lower:g}" if lower > value else f"upper={upper:g}"
        raise ParameterError(
            f"The value {value:g} lies outside its limits: {passed}. "
            "The order of the arguments is value, lower, upper."
        )
    interval = Interval(value, lower, upper)
    return interval, measures.standard_error(interval, measure, level)


def warn_if_lopsided(interval: Interval, measure: str) -> None:
    """Warn where normal error cannot reproduce the limits."""
    value, lower, upper = np.log(interval) if measure in RATIOS else interval
    if max(value - lower, upper - value) > _LOPSIDED * min(value - lower, upper - value):
        warn(
            f"The limits {interval.lower:g} to {interval.upper:g} are lopsided around "
            f"{interval.value:g}, but random error is drawn as normal with their width. "
            f"Check the figures, or give {se_words(measure)} in place of the limits."
        )
