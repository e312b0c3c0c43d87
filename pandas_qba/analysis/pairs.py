"""What one pair of people adds to a Mantel-Haenszel summary."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask


def pair_terms(
    measure: str, cases: Mask, time: Floats, exposed: Integers, unexposed: Integers
) -> tuple[Floats, Floats]:
    """Return each pair's part of the numerator and of the denominator, before its divisor.

    `time` is 1 for everyone unless the measure is one of rates.
    """
    one, other = cases[exposed].astype(float), cases[unexposed].astype(float)
    if measure == "OR":
        return one * (1 - other), other * (1 - one)
    first, second = one * time[unexposed], other * time[exposed]
    if measure in ("RD", "IRD"):
        return first - second, np.asarray(time[exposed] * time[unexposed])
    return first, second
