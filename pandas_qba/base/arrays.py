"""Array types, and the few array operations that every layer uses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

PARTS = 16
"""`inner` cuts rows into this many parts, so the length of a block should be a multiple of it."""
ROUNDING = 1e-10
"""A share of its total below which a corrected cell is zero rather than negative."""


def divide(numerator: Floats, denominator: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """Divide, giving `otherwise` where the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator == 0, otherwise, numerator / denominator)


def narrow(codes: Integers) -> Integers:
    """Return codes of -1 or more in the smallest type that holds them, for storage only."""
    return codes.astype(np.min_scalar_type(-1 - int(codes.max(initial=0))), copy=False)


def evenly_spaced(length: int, most: int) -> Integers:
    """Return up to `most` positions at equal steps, as a quick sample of a long array."""
    return np.arange(0, length, 1 + length // most)


def stack_levels(levels: Sequence[Floats]) -> Floats:
    """Join (draws x rows) arrays, either axis possibly of length 1, as (draws x levels x rows)."""
    return np.stack(np.broadcast_arrays(*levels), axis=1)


def inner(left: Floats, right: Floats) -> Floats:
    """Return left @ right.T for long rows, without blocking other threads.

    NumPy releases the GIL only if the result has over 500 entries. A smaller product is therefore
    computed as a stack of partial products, which are then added up.
    """
    if left.shape[1] % PARTS or len(left) * len(right) > 500:
        return left @ right.T
    left, right = (each.reshape(len(each), PARTS, -1).swapaxes(0, 1) for each in (left, right))
    return np.asarray((left @ right.swapaxes(1, 2)).sum(axis=0))


def expit(log_odds: Floats) -> Floats:
    """Turn log odds into probabilities."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-log_odds)))


def of_rows(array: Floats, rows: Integers) -> Floats:
    """Select from the last axis, unless it has length 1 and so serves all rows."""
    return array if array.shape[-1] == 1 else np.take(array, rows, axis=-1)


def pick(array: Floats, draws: Integers | Mask) -> Floats:
    """Select draws from an array whose first axis may be one value shared by all draws."""
    return array if len(array) == 1 else array[draws]


def quantiles(values: Floats, probabilities: Sequence[float]) -> list[float]:
    """Interpolate quantiles as NumPy does, but let infinite values stay in the tails."""
    if not len(values):
        return [np.nan] * len(probabilities)
    ordered = np.sort(values)
    found = []
    for probability in probabilities:
        position = probability * (len(ordered) - 1)
        below, above = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
        if np.isinf(below) or np.isinf(above):
            found.append(float(below if np.isinf(below) else above))
        else:
            found.append(float(below + (above - below) * (position % 1)))
    return found
