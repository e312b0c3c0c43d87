"""The root of estimating equations that no likelihood stands behind, for many draws at once.

Such equations may have several roots, or none. The one wanted is the first that is reached from
the start while the equations still fall, as those of a likelihood do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask

Equations = Callable[[Floats, Integers], Floats]
"""From the (draws x size) coefficients of the numbered draws to their equations' values."""

_ITERATIONS = 40
_LONGEST_STEP, _FARTHEST = 0.4, 6.0
"""In an orthonormal basis, these are standard deviations of the linear predictor."""
_CONVERGED = 1e-15
"""A step times the equations, which is small even where a level without cases drifts for ever."""
_NUDGE = 1e-6
_RIDGE = 1e-7


def first_roots(
    equations: Equations, start: Floats, information: Floats, wanted: Mask
) -> tuple[Floats, Mask]:
    """Return each wanted draw's root, or where the search for one ended; and who has a root.

    `information` is roughly minus the equations' derivative at the start. Broyden's method goes
    from there, and Newton's method tries again wherever that fails.
    """
    scale, size = information.diagonal().max(), len(information)
    ridge = _RIDGE * np.eye(size)
    found, solved = start.copy(), np.zeros(len(start), dtype=bool)

    def scaled(coefficients: Floats, draws: Integers) -> Floats:
        return np.asarray(equations(coefficients, draws) / scale)

    for is_newton in (False, True):
        draws = np.flatnonzero(wanted & ~solved)
        if not len(draws):
            break
        position = start[draws]
        value = scaled(position, draws)
        inverse = np.repeat(np.linalg.inv(information / scale + ridge)[None], len(draws), axis=0)
        falls = np.ones(len(draws), dtype=bool)
        for _ in range(_ITERATIONS):
            if is_newton:
                nudged = [scaled(position + nudge, draws) for nudge in _NUDGE * np.eye(size)]
                slope = (value[..., None] - np.stack(nudged, axis=2)) / _NUDGE + ridge
                falls = np.linalg.slogdet(np.nan_to_num(slope))[0] > 0
                inverse[falls] = np.linalg.inv(slope[falls])
            step = (inverse @ value[..., None])[..., 0]
            arrived = falls & (np.abs((step * value).sum(axis=1)) < _CONVERGED)
            found[draws] = position + np.where(arrived[:, None], step, 0)
            solved[draws] = arrived
            is_near = np.linalg.norm(position - start[draws], axis=1) < _FARTHEST
            going = falls & is_near & ~arrived & np.isfinite(step).all(axis=1)
            if not going.any():
                break
            draws, step, inverse = draws[going], step[going], inverse[going]
            step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1)
            position, before = position[going] + step, value[going]
            value = scaled(position, draws)
            if not is_newton:
                falls = _update(inverse, step, before - value)
    return found, solved


def _update(inverse: Floats, step: Floats, fall: Floats) -> Mask:
    """Make Broyden's update in place, and mark the draws whose determinant keeps its sign."""
    implied = (inverse @ fall[..., None])[..., 0]
    agreement = (step * implied).sum(axis=1)
    falls = agreement > 0
    miss = (step - implied) / np.where(falls, agreement, np.inf)[:, None]
    inverse += miss[..., None] * (step[:, None] @ inverse)
    return np.asarray(falls)
