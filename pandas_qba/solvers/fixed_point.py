"""Fitting a model and its weights in turn until they agree, for many draws at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide, pick
from pandas_qba.base.batch import NOT_CONVERGED, Batch

_ITERATIONS = 200
_MEMORY = 4
"""The earlier iterations that each extrapolation uses."""
_LONGEST_LEAP = 0.7
"""The most that an extrapolation may move the log of a factor."""
_HASTE = 4.0
"""The further plain steps that replace an extrapolation which points backward."""
_SETTLED, _STALLED = 5e-8, 1e-3
"""The change at which a draw stops, and the most that it may have when the iterations run out."""
_FASTEST_RATE, _SLOWEST_RATE = 0.05, 0.9
"""The range in which to trust an estimate of how much of the distance each iteration leaves."""
_FAINTEST = 1e-12

Data = TypeVar("Data", bound=tuple[Floats | None, ...])
"""A named tuple of arrays, whose first axis is the draws or has length 1."""


def fixed_point(
    update: Callable[[Floats, Data, Batch], tuple[Floats, Floats]],
    start: Floats,
    data: Data,
    mass: Floats,
    batch: Batch,
) -> tuple[Floats, Floats]:
    """Find the (draws x rows) factors that `update` returns unchanged, and what it gives with them.

    No factor may be negative, and `mass` says how much each matters. Each step extrapolates from
    the last few (Anderson 1965, Journal of the ACM 12:547). It does so on the log scale, so that
    it cannot land on a factor of 0, which is a false fixed point. A draw also stops once the
    distance that is left lies within the batch's tolerance.

    Anderson 1965: https://doi.org/10.1145/321296.321305
    """
    shares = np.abs(mass) / np.maximum(np.abs(mass).sum(axis=1, keepdims=True), 1e-300)
    shares = shares.astype(start.dtype, copy=False)
    settled, results, change = start.copy(), None, np.zeros(len(start))
    # Some draw must run, if only to give the results their shape.
    only_alive = len(start) == batch.size and batch.alive.any()
    draws = np.flatnonzero(batch.alive) if only_alive else np.arange(len(start))
    data, some = _take(data, batch, draws)
    position = np.log(np.maximum(start[draws], _FAINTEST))
    arrivals: list[Floats] = []
    residuals: list[Floats] = []
    for _ in range(_ITERATIONS if batch.alive.any() else 1):
        current, share = np.exp(position), pick(shares, draws)
        found, result = update(current, data, some)
        if results is None:
            results = np.zeros((len(start), *result.shape[1:]), result.dtype)
        settled[draws], results[draws] = found, result
        distance = np.sqrt((share * (found - current) ** 2).sum(axis=1))
        rate = np.clip(divide(distance, change[draws], 1), _FASTEST_RATE, _SLOWEST_RATE)
        change[draws] = np.where(some.alive, distance, np.nan)
        pending = change[draws] > np.maximum(_SETTLED, batch.tolerance * (1 - rate) / rate)
        if not pending.any():
            break
        arrival = np.log(np.fmax(found, _FAINTEST))
        scale = np.sqrt(share * np.minimum(found, 1))
        arrivals = [*arrivals[-_MEMORY:], arrival]
        residuals = [*residuals[-_MEMORY:], (arrival - position) * scale]
        leap = _leap(arrivals, residuals)
        # Near a minimum of the residual that is not a root, the extrapolation points backward.
        back = ((residuals[-1] + leap * scale) * residuals[-1]).sum(axis=1, keepdims=True) < 0
        leap = np.where(back, _HASTE * (arrival - position), leap)
        position = arrival + np.clip(leap, -_LONGEST_LEAP, _LONGEST_LEAP)
        # Dropping draws copies their data, which pays only once many have finished.
        if pending.mean() <= 0.7:
            draws, position = draws[pending], position[pending]
            data, some = _take(data, some, np.flatnonzero(pending))
            arrivals = [each[pending] for each in arrivals]
            residuals = [each[pending] for each in residuals]
    batch.coefficients = max(batch.coefficients, some.coefficients)
    batch.fail(
        ~(change < max(_STALLED, batch.tolerance / _FASTEST_RATE)),
        NOT_CONVERGED,
        lambda: "The correction did not converge. Use milder bias parameters.",
    )
    assert results is not None
    return settled, results


def _take(data: Data, batch: Batch, draws: Integers) -> tuple[Data, Batch]:
    some = batch.take(draws, batch.resampled)
    some.counts = None if batch.counts is None else pick(batch.counts, draws)
    kind: Any = type(data)
    return kind(*(None if array is None else pick(array, draws) for array in data)), some


def _leap(arrivals: list[Floats], residuals: list[Floats]) -> Floats:
    """Return the move from the last arrival to the mix of arrivals with the least residual."""
    if len(arrivals) == 1:
        return np.zeros(1, arrivals[0].dtype)
    gaps = np.stack([residuals[-1] - earlier for earlier in residuals[:-1]], axis=1)
    gram = np.nan_to_num(gaps @ gaps.transpose(0, 2, 1)).astype(float)
    ridge = max(1e-9, 10 * float(np.finfo(gaps.dtype).eps)) * np.einsum("dii->di", gram) + 1e-30
    gram += ridge[..., None] * np.eye(len(arrivals) - 1)
    mix = np.linalg.solve(gram, np.nan_to_num(gaps @ residuals[-1][..., None]))
    mix = mix.astype(gaps.dtype)
    return np.asarray(
        sum(mix[:, n] * (earlier - arrivals[-1]) for n, earlier in enumerate(arrivals[:-1]))
    )
