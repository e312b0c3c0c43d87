"""Firth's logistic regression, whose coefficients are finite even under separation."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, expit
from pandas_qba.errors import EstimationError

_MOST_STEPS = 2000
_LONGEST_STEP = 2.0
"""The most that one step may move anybody's log odds."""


def firth(design: Floats, events: Floats, people: Floats) -> tuple[Floats, Floats]:
    """Return the coefficients and their covariance, given each row's events among its people.

    Jeffreys' prior amounts to adding h / 2 events and h / 2 non-events to a row of leverage h
    (Firth 1993, Biometrika 80:27). In a table with a coefficient for each cell, h is 1.
    """
    coefficients = np.zeros(design.shape[1])
    for _ in range(_MOST_STEPS):
        risk = expit(design @ coefficients)
        variance = risk * (1 - risk)
        weighted = design * np.sqrt(people * variance)[:, None]
        leverage = (np.linalg.qr(weighted)[0] ** 2).sum(axis=1)
        padded = people + leverage
        covariance = np.linalg.inv((design.T * padded * variance) @ design)
        step = covariance @ (design.T @ (events + leverage / 2 - padded * risk))
        longest = np.abs(design @ step).max()
        if longest < 1e-9:
            return coefficients, covariance
        coefficients = coefficients + step * min(1.0, _LONGEST_STEP / longest)
    raise EstimationError("The penalised logistic regression did not converge. Use fewer terms.")
