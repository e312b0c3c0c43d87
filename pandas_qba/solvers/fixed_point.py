"""Fitting a model and its weights in turn until they agree, for many draws at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch

_ITERATIONS = 120
_MEMORY = 4
_LONGEST_LEAP = 0.7
_SETTLED, _STALLED = 1e-8, 1e-4
_FAINTEST = 1e-12


def fixed_point(
    update: Callable[[Floats], Floats], start: Floats, mass: Floats, batch: Batch
) -> Floats:
    """Find the (draws x rows) factors that `update` returns unchanged. None may be negative.

    Each step leaps to where the last few point (Anderson 1965, Journal of the ACM 12:547). It does
    so on the log scale, where factors of 0, which reproduce themselves, are out of reach.
    """
    shares = np.abs(mass) / np.abs(mass).sum(axis=1, keepdims=True)
    position = np.log(np.maximum(start, _FAINTEST))
    arrivals: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(_ITERATIONS):
        current = np.exp(position)
        found = update(current)
        change = np.sqrt((shares * (found - current) ** 2).sum(axis=1))
        if not ((change > _SETTLED) & batch.alive).any():
            break
        arrival = np.log(np.fmax(found, _FAINTEST))
        residual = (arrival - position) * np.sqrt(shares * np.minimum(found, 1))
        arrivals, residuals = [*arrivals[-_MEMORY:], arrival], [*residuals[-_MEMORY:], residual]
        position = arrival + np.clip(_leap(arrivals, residuals), -_LONGEST_LEAP, _LONGEST_LEAP)
    batch.fail(
        ~(change < _STALLED),
        "a model did not converge",
        lambda: "The model of the hazard did not converge. Use milder bias parameters.",
    )
    return found


def _leap(arrivals: list[Floats], residuals: list[Floats]) -> Floats:
    """Return the move from the last arrival to the mix of arrivals with the least residual."""
    if len(arrivals) == 1:
        return np.zeros(1)
    gaps = np.stack([residuals[-1] - earlier for earlier in residuals[:-1]], axis=1)
    gram = np.nan_to_num(gaps @ gaps.transpose(0, 2, 1))
    ridge = 1e-9 * np.einsum("dii->di", gram) + 1e-30
    gram += ridge[..., None] * np.eye(len(arrivals) - 1)
    mix = np.linalg.solve(gram, np.nan_to_num(gaps @ residuals[-1][..., None]))
    return np.asarray(
        sum(mix[:, n] * (earlier - arrivals[-1]) for n, earlier in enumerate(arrivals[:-1]))
    )
