"""The arithmetic of E-values."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pandas_qba.analysis.fit import TwoRisks
from pandas_qba.analysis.formulas.bias_factors import confounding_bound
from pandas_qba.analysis.formulas.conversion import common_risk_ratio
from pandas_qba.base.measures import OF_PROPORTIONS
from pandas_qba.errors import ParameterError

BIASES = {
    "confounding": (1, 0),
    "selection": (2, 0),
    "selected_population": (1, 0),
    "outcome_misclassification": (0, 1),
    "exposure_misclassification": (0, 2),
}
"""How many bounding factors, and how many plain factors, each bias contributes.

Selection has a bounding factor in each exposure group. The parameter of a misclassified outcome is
a risk ratio, and that of a misclassified exposure an odds ratio, which is taken as the square of
one (Smith, Mathur and VanderWeele 2021).
"""


def as_risk_ratio(value: float, measure: str, rare: bool | None, sd: float | None) -> float:
    """Convert an estimate to an approximate risk ratio."""
    if measure == "MD":
        if sd is None:
            raise ParameterError(
                "The E-value of an MD needs sd=, the outcome's standard deviation."
            )
        return math.exp(min(max(0.91 * value / sd, -700), 700))
    if measure in OF_PROPORTIONS or rare or rare is None:
        return value
    return float(common_risk_ratio(np.array(value), measure))


def distinct(biases: Sequence[str]) -> list[str]:
    """Count once what is one hidden factor among the selected: confounders and selection."""
    is_among_selected = "selected_population" in biases
    return [name for name in biases if not (is_among_selected and name == "confounding")]


def strength(bias: float, biases: Sequence[str] = ("confounding",)) -> float:
    """Return the size that all the biases' parameters must share to make up a bias factor."""
    bounded = sum(BIASES[name][0] for name in distinct(biases))
    plain = sum(BIASES[name][1] for name in biases)
    if bias <= 1 or not math.isfinite(bias):
        return max(bias, 1.0)
    if not plain:
        each = bias ** (1 / bounded)
        return float(each + math.sqrt(each * (each - 1)))

    def excess(log_size: float) -> float:
        size = np.array(math.exp(log_size))
        bound = math.log(confounding_bound(size, size))
        return float(bounded * bound + plain * log_size - math.log(bias))

    return math.exp(scipy.optimize.brentq(excess, 0, math.log(bias), xtol=1e-15))


def bias_of_difference(risks: TwoRisks, true: float, nearer: float) -> list[float]:
    """Return the bias factors that move a risk difference, and its nearer limit, to `true`.

    Ding and VanderWeele (2016), Epidemiology 27:368, appendix.

    Ding and VanderWeele 2016: https://doi.org/10.1097/EDE.0000000000000457
    """
    (higher, lower), covariance, share, people = risks
    if higher - lower < true:
        higher, lower, covariance = lower, higher, covariance[::-1, ::-1]
        share, true, nearer = 1 - share, -true, -nearer

    def variance_of_gap(factor: float) -> float:
        return float(np.array([1, -factor]) @ covariance @ np.array([1, -factor]))

    def reach(factor: float, errors: float) -> float:
        gap, weight = higher - lower * factor, share + (1 - share) / factor
        variance = variance_of_gap(factor) * weight**2
        variance += (gap * (1 - 1 / factor)) ** 2 * share * (1 - share) / people
        return float(gap * weight - errors * math.sqrt(variance) - true)

    def solve(errors: float) -> float:
        if reach(1, errors) <= 0:
            return 1.0
        if reach(1e12, errors) > 0:
            return math.inf
        root = scipy.optimize.brentq(lambda x: reach(math.exp(x), errors), 0, 28, xtol=1e-14)
        return math.exp(root)

    if math.isnan(nearer):
        return [solve(0), math.nan]
    # The limit's own distance, so that a simulated interval is judged as it is printed.
    return [solve(0), solve(max(higher - lower - nearer, 0) / math.sqrt(variance_of_gap(1)))]
