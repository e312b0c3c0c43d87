"""The arithmetic of E-values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pandas_qba.arrays import Floats
from pandas_qba.errors import ParameterError
from pandas_qba.formulas.bias_factors import confounding_bound

BIASES = {"confounding": (1, 0), "selection": (2, 0), "outcome_misclassification": (0, 1)}
"""How many bounding factors, and how many plain factors, each bias contributes."""


def as_risk_ratio(value: float, measure: str, rare: bool | None, sd: float | None) -> float:
    """Convert an estimate to an approximate risk ratio."""
    if measure == "MD":
        if sd is None:
            raise ParameterError(
                "The E-value of an MD needs sd=, the outcome's standard deviation."
            )
        return math.exp(min(max(0.91 * value / sd, -700), 700))
    if measure in ("OR", "HR") and rare is None:
        raise ParameterError(
            f"The E-value of an {measure} depends on how common the outcome is. Pass rare=True "
            "if its risk is below about 15%, and rare=False otherwise."
        )
    if measure == "RR" or rare or rare is None or value in (0, math.inf):
        return value
    if measure == "OR":
        return math.sqrt(value)
    return float((1 - 0.5 ** math.sqrt(value)) / (1 - 0.5 ** math.sqrt(1 / value)))


def strength(bias: float, biases: Sequence[str]) -> float:
    """Return the size that all the biases' parameters must share to make up a bias factor."""
    bounded, plain = (
        sum(counts) for counts in zip(*(BIASES[name] for name in biases), strict=True)
    )
    if bias <= 1 or not math.isfinite(bias):
        return max(bias, 1.0)
    if not plain:
        each = bias ** (1 / bounded)
        return float(each + math.sqrt(each * (each - 1)))

    def excess(size: float) -> float:
        sizes = np.array(size)
        return bounded * math.log(confounding_bound(sizes, sizes)) + math.log(size / bias)

    return float(scipy.optimize.brentq(excess, 1, 2 * bias, xtol=1e-13))


def bias_of_difference(cells: Floats, true: float, critical: float) -> tuple[float, float]:
    """Return the bias factors that move a risk difference, and its nearer limit, to `true`.

    Ding and VanderWeele (2016), Epidemiology 27:368, appendix.
    """
    cases, people = cells[:2], cells[:2] + cells[2:]
    if cases[0] / people[0] - cases[1] / people[1] < true:
        cases, people, true = cases[::-1], people[::-1], -true
    risks = cases / people
    (higher, lower), variances = risks, risks * (1 - risks) / people
    share = people[0] / people.sum()

    def reach(factor: float, errors: float) -> float:
        gap, weight = higher - lower * factor, share + (1 - share) / factor
        variance = (variances[0] + variances[1] * factor**2) * weight**2
        variance += (gap * (1 - 1 / factor)) ** 2 * share * (1 - share) / people.sum()
        return float(gap * weight - errors * math.sqrt(variance) - true)

    def solve(errors: float) -> float:
        if reach(1, errors) <= 0:
            return 1.0
        if reach(1e12, errors) > 0:
            return math.inf
        root = scipy.optimize.brentq(lambda x: reach(math.exp(x), errors), 0, 28, xtol=1e-14)
        return math.exp(root)

    return solve(0), solve(critical)
