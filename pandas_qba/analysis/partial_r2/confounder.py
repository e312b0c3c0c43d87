"""A confounder described by the residual variance that it explains.

Cinelli and Hazlett (2020), Journal of the Royal Statistical Society B 82:39.

Cinelli and Hazlett 2020: https://doi.org/10.1111/rssb.12348
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy

from pandas_qba.analysis.formulas.steps import Formula, draw_each, scalar_argument
from pandas_qba.analysis.partial_r2.least_squares import LeastSquares
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import critical_value
from pandas_qba.base.ranges import NOT_NEGATIVE, PROBABILITY, Range
from pandas_qba.base.wording import Phrases, listing
from pandas_qba.corrections.limits import at_most

_BELOW_ONE = Range(0, math.nextafter(1, 0), "0 or more and below 1")


def adjusted(
    fit: LeastSquares, estimates: Floats, exposure_r2: Floats, outcome_r2: Floats
) -> Floats:
    """Move the estimate toward the null, and scale each departure from it as its error scales."""
    bias = fit.error * np.sqrt(fit.freedom * outcome_r2 * exposure_r2 / (1 - exposure_r2))
    scale = np.sqrt((1 - outcome_r2) / (1 - exposure_r2) * fit.freedom / (fit.freedom - 1))
    return np.asarray(
        fit.value - math.copysign(1, fit.value) * bias + (estimates - fit.value) * scale
    )


def robustness_values(fit: LeastSquares, level: float) -> tuple[float, float, float]:
    """Return the robustness values of the estimate and its limit, and the exposure's partial R2."""
    cohen = abs(fit.value / fit.error) / math.sqrt(fit.freedom)
    critical = critical_value(level, fit.freedom - 1) / math.sqrt(fit.freedom - 1)

    def equal_strength(f: float) -> float:
        return 2 / (1 + math.sqrt(1 + 4 / f**2)) if f > 0 else 0.0

    limit = equal_strength(cohen - critical)
    if cohen > max(critical, 1 / critical):
        # The worst confounder then explains less of the outcome than it may.
        limit = (cohen**2 - critical**2) / (1 + cohen**2)
    return equal_strength(cohen), limit, cohen**2 / (1 + cohen**2)


class Benchmark:
    """The most that a confounder can explain, if it is so many times as strong as covariates."""

    def __init__(self, fit: LeastSquares, covariates: Sequence[Hashable]) -> None:
        self.exposure_r2, self.outcome_r2 = fit.partial_r2(covariates)
        self.largest = self._largest()
        """The multiple at which it would explain all of the exposure or of the outcome."""

    def strength(self, times: Floats) -> tuple[Floats, Floats]:
        """Return its partial R2 with the exposure and with the outcome."""
        exposure, outcome = self.exposure_r2, self.outcome_r2
        with_exposure = times * exposure / (1 - exposure)
        # Given the exposure, the confounder and the covariates are no longer independent.
        induced = with_exposure * exposure / (1 - times * exposure)
        gain = (np.sqrt(times) + np.sqrt(induced)) ** 2 / (1 - induced)
        return with_exposure, np.asarray(gain * outcome / (1 - outcome))

    def _largest(self) -> float:
        exposure, outcome = self.exposure_r2, self.outcome_r2
        ceiling = min((1 - r2) / r2 if r2 > 0 else math.inf for r2 in (exposure, outcome))
        if ceiling == math.inf:
            return ceiling
        ceiling *= 1 - 1e-12

        def excess(times: float) -> float:
            return float(self.strength(np.array(times))[1]) - 1

        return float(scipy.optimize.brentq(excess, 0, ceiling)) if excess(ceiling) > 0 else ceiling


class PartialR2(Formula):
    """By its two partial R2, or as a multiple of some covariates."""

    title = "confounding"

    def __init__(
        self,
        measure: str,
        fit: LeastSquares,
        keywords: dict[str, Any],
        like: Sequence[Hashable] | None,
        labels: Phrases,
    ) -> None:
        super().__init__(measure)
        self._fit, self._benchmark, self._like = fit, None, listing(like or ())
        covariates = labels.series(like or ())
        self.words = {
            "exposure_r2": "partial R² of the confounder with the exposure",
            "outcome_r2": "partial R² of the confounder with the outcome",
            "times": f"strength of the confounder, as a multiple of that of {covariates}",
        }
        self._remarks.append(
            "the confounder is taken to have biased the estimate away from the null"
        )
        if like is None:
            self.arguments = [
                scalar_argument("exposure_r2", keywords["exposure_r2"], _BELOW_ONE),
                scalar_argument("outcome_r2", keywords["outcome_r2"], PROBABILITY),
            ]
            return
        self._benchmark = benchmark = Benchmark(fit, like)
        self.arguments = [scalar_argument("times", keywords["times"], NOT_NEGATIVE)]
        self._remarks.append(
            f"the partial R² of {covariates} is {benchmark.exposure_r2:.2%} with the exposure and "
            f"{benchmark.outcome_r2:.2%} with the outcome; the result is a bound"
        )

    def apply(self, estimates: Floats, batch: Batch) -> Floats:
        strength = draw_each(self.arguments, batch)
        if (benchmark := self._benchmark) is not None:
            (times,) = strength
            reason = f"no confounder can be so many times as strong as {self._like}"
            batch.reject(
                times > benchmark.largest,
                reason,
                lambda: (
                    f"No confounder can be {times[0]:g} times as strong as {self._like}: it would "
                    "explain more than all of the exposure or of the outcome. times must be "
                    f"{at_most(benchmark.largest)}."
                ),
            )
            strength = list(benchmark.strength(times))
        return adjusted(self._fit, estimates, *strength)
