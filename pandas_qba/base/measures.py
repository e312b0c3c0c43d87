"""Effect measures, their scales, and normal confidence limits."""

from __future__ import annotations

import math
from collections.abc import Hashable
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import scipy

from pandas_qba.errors import ParameterError

PREVALENCE = "prevalence"
"""The measure of one group, which has no null."""
NAMES = {
    "OR": "odds ratio",
    "RR": "risk ratio",
    "PR": "prevalence ratio",
    "HR": "hazard ratio",
    "IRR": "incidence rate ratio",
    "RD": "risk difference",
    "MD": "mean difference",
    "IRD": "incidence rate difference",
    PREVALENCE: "prevalence",
}
MEASURES = tuple(name for name in NAMES if name != PREVALENCE)
"""The measures of an effect."""
RATIOS = ("OR", "RR", "PR", "HR", "IRR")
OF_PROPORTIONS = ("RR", "PR")
"""The ratios of two proportions, for which the same formulas hold."""
RATES = ("IRR", "HR", "IRD")
"""The measures that take account of time."""


class Interval(NamedTuple):
    """A value with its limits, which are NaN where there are none."""

    value: float
    lower: float = math.nan
    upper: float = math.nan

    def stretched(self, measure: str, factor: float) -> Interval:
        """Move the limits so many times as far from the value, on the log scale for a ratio."""
        value = self.value
        if measure in RATIOS:
            return Interval(value, *(value * (limit / value) ** factor for limit in self[1:]))
        return Interval(value, *(value + (limit - value) * factor for limit in self[1:]))


def on_the_scale(values: Any, measure: str | None) -> Any:
    """Tell which values are finite and, for a ratio, above 0."""
    values = np.asarray(values, dtype=float)
    return np.isfinite(values) & ((values > 0) | (measure not in RATIOS))


def to_scale(values: Any, measure: str) -> Any:
    """Put values on the scale of their standard error: the log, for a ratio."""
    with np.errstate(divide="ignore"):
        return np.log(values) if measure in RATIOS else values


def from_scale(values: Any, measure: str) -> Any:
    """Undo `to_scale`."""
    return np.exp(values) if measure in RATIOS else values


def to_additive(values: Any, measure: str) -> Any:
    """Put estimates where their errors add up. For a proportion that is its angle."""
    return np.arcsin(np.sqrt(values)) if measure == PREVALENCE else to_scale(values, measure)


def from_additive(values: Any, measure: str) -> Any:
    """Undo `to_additive`."""
    if measure == PREVALENCE:
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2
    with np.errstate(over="ignore"):
        return from_scale(values, measure)


def moved_by(values: Any, errors: Any, measure: str) -> Any:
    """Add errors on that scale."""
    return values * np.exp(errors) if measure in RATIOS else values + errors


def null_of(measure: str | None) -> float | None:
    """Return the value that means no effect, if the measure is known and has one."""
    if measure not in MEASURES:
        return None
    return 1.0 if measure in RATIOS else 0.0


def check_level(level: object) -> float:
    """Return a valid confidence level."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ParameterError(f"level={level!r} must lie between 0 and 1, such as 0.95 for 95%.")
    return float(level)


def check_rare(rare: object) -> None:
    """Refuse anything that is only truthy, such as "no" or a risk of 0.4."""
    if not isinstance(rare, Hashable) or rare not in (None, True, False):
        raise ParameterError(f"rare={rare!r} must be True or False.")


def critical_value(level: float, degrees_of_freedom: float | None = None) -> float:
    """Return the half-width, in standard errors, of a central normal or t interval."""
    upper = (1 + check_level(level)) / 2
    if degrees_of_freedom is None:
        return NormalDist().inv_cdf(upper)
    return float(scipy.special.stdtrit(degrees_of_freedom, upper))


def around(value: float, margin: float, measure: str) -> Interval:
    """Put limits a margin either side of a value, on the log scale for a ratio."""
    if measure in RATIOS:
        spread = math.inf if margin > 700 else math.exp(margin)
        return Interval(value, value / spread, value * spread)
    return Interval(value, value - margin, value + margin)


def standard_error(interval: Interval, measure: str, level: float) -> float:
    """Recover a standard error from limits, on the log scale for a ratio."""
    _, lower, upper = interval
    width = math.log(upper / lower) if measure in RATIOS else upper - lower
    return width / (2 * critical_value(level))
