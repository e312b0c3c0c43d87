"""Percentiles that allow for a bootstrap having only so many clusters to draw from."""

from __future__ import annotations

import math

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, quantiles


def random_share(systematic: Floats, total: Floats, ratio: bool) -> float:
    """Return the share of the draws' variance that is random error, judged by their quartiles."""
    with np.errstate(all="ignore"):
        quartiles = np.array([quantiles(draws, [0.25, 0.75]) for draws in (systematic, total)])
        part, whole = np.diff(np.log(quartiles) if ratio else quartiles)[:, 0]
        share = 1 - (part / whole) ** 2
    return 1.0 if math.isnan(share) else max(0.0, float(share))


def expanded_tail(
    tail: float, clusters: int, share: float, of_survey: float | None = None
) -> float:
    """Return the tail at which percentiles are as wide as a t interval.

    The bootstrap's variance has G where G - 2 belongs, for an intercept and an effect, and its
    percentiles take that variance as known: 30 clusters gave 92.8% coverage for 95%. This is the
    expanded percentile interval, applied only to the `share` of the variance that is random, with
    Satterthwaite's degrees of freedom. A survey has its own, `of_survey`, and its rescaled
    bootstrap needs no other divisor.
    """
    if share == 0:
        return tail
    freedom = of_survey or max(clusters - 2, 1)
    inflation = 1.0 if of_survey else math.sqrt(1 + share * (clusters / freedom - 1))
    return float(scipy.special.ndtr(inflation * scipy.special.stdtrit(freedom / share**2, tail)))
