"""Simulated data whose truth is known."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats
from pandas_qba.base.memory import require_memory
from pandas_qba.base.ranges import is_number
from pandas_qba.errors import ParameterError

__all__ = ["cohort"]


def cohort(n: int = 100_000, seed: int | None = 0) -> pd.DataFrame:
    """Simulate a cohort with confounding, selection and a misclassified outcome.

    The true odds ratio of ``treated`` on ``event``, given ``smoker``, is 2.

    Parameters
    ----------
    n : int
        The number of people.
    seed : int or None
        The same seed gives the same cohort; None gives a new one. It goes to NumPy's
        ``default_rng``, so use another seed for any random columns that you add.

    Returns
    -------
    pandas.DataFrame
        0/1 columns. ``smoker``, the confounder, has prevalence 0.2. ``treated`` has probability
        0.5 in smokers and 0.25 in others. ``event``, the true outcome, has a baseline risk of 0.05
        and an odds ratio of 2 for each of those. ``selected`` has probability 0.7 in treated cases,
        0.9 in treated non-cases, and otherwise 1. ``recorded_event`` has sensitivity 0.8 and
        specificity 0.99 among the treated, and is otherwise right.

    References
    ----------
    The design is from Jeremy Brown, Code for Quantitative Bias Analysis,
    https://github.com/jeremy-p-b/qba-applied

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.datasets.cohort(1000).columns.tolist()
    ['smoker', 'treated', 'event', 'selected', 'recorded_event']
    """
    if not is_number(n) or not n >= 1 or n % 1 != 0:
        raise ParameterError(f"n={n!r} must be a whole number of 1 or more.")
    require_memory(128 * n, f"A cohort of {n:,.0f} people", "Pass a smaller n.")
    generator = np.random.default_rng(seed)

    def chance(probability: Floats | float) -> Floats:
        return 1.0 * (generator.random(int(n)) < probability)

    smoker = chance(0.2)
    treated = chance(np.where(smoker, 0.5, 0.25))
    odds = 0.05 / 0.95 * 2 ** (treated + smoker)
    event = chance(odds / (1 + odds))
    columns = {
        "smoker": smoker,
        "treated": treated,
        "event": event,
        "selected": chance(np.where(treated, np.where(event, 0.7, 0.9), 1)),
        "recorded_event": chance(np.where(treated, np.where(event, 0.8, 0.01), event)),
    }
    return pd.DataFrame(columns).astype("int64")
