"""The fast path: steps from the point fit's information, refined by each draw's own scores."""

from __future__ import annotations

import numpy as np

from pandas_qba.arrays import Floats, Mask
from pandas_qba.engine.basis import Basis
from pandas_qba.engine.families import Family

_ITERATIONS = 30
_BLOCK = 2**15
"""Entries handled at a time, so that each pass over them stays in the processor's cache."""


def _score(basis: Basis, family: Family, coefficients: Floats) -> Floats:
    draws, equations, size = coefficients.shape
    flat = coefficients.reshape(-1, size)
    fitted = np.zeros_like(flat)
    length = max(512, _BLOCK // len(flat))
    for first in range(0, basis.rows, length):
        rows = slice(first, first + length)
        predictor = (flat @ basis.transposed[:, rows]).reshape(draws, equations, -1)
        fitted += family.fitted(predictor, rows).reshape(len(flat), -1) @ basis.matrix[rows]
    return (family.statistic - fitted.reshape(coefficients.shape)).reshape(draws, -1)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("di,di->d", left, right))[:, None]


def quasi_newton(
    basis: Basis, family: Family, start: Floats, inverse: Floats, tolerance: float
) -> tuple[Floats, Mask]:
    """Solve the score equations by BFGS from one `inverse` information; also say who converged.

    There is no line search. A draw that strays is abandoned, for Newton's method to take over.
    """
    shape = start.shape[1:]
    found, converged = start.copy(), np.zeros(len(start), dtype=bool)
    active, pending = np.arange(len(start)), np.ones(len(start), dtype=bool)
    position = start.reshape(len(start), -1)
    score = _score(basis, family, start)
    history: list[tuple[Floats, Floats, Floats]] = []
    previous = np.zeros(len(start))
    for _ in range(_ITERATIONS):
        step, shares = score.copy(), []
        for move, change, curvature in reversed(history):
            shares.append(_dot(move, step) / curvature)
            step -= shares[-1] * change
        step = step @ inverse
        for (move, change, curvature), share in zip(history, reversed(shares), strict=True):
            step += (share - _dot(change, step) / curvature) * move
        position = position + step

        length = np.sqrt(_dot(step, step))[:, 0]
        # What is left after a step is about its length times the rate at which steps shrink.
        done = pending & (length * np.fmin(np.maximum(length / previous, 0.02), 1) < tolerance)
        found[active[done]] = position[done].reshape(-1, *shape)
        converged[active[done]] = True
        pending &= ~done & (length < 3)
        if history:
            pending &= history[-1][2][:, 0] > 0
        if not pending.any():
            break
        # Dropping draws copies their data, which pays only once many have finished.
        if pending.mean() <= 0.5:
            active, position, score = active[pending], position[pending], score[pending]
            step, length, family = step[pending], length[pending], family.take(pending)
            history = [(m[pending], c[pending], k[pending]) for m, c, k in history]
            pending = pending[pending]
        following = _score(basis, family, position.reshape(-1, *shape))
        history.append((step, score - following, _dot(step, score - following)))
        score, previous = following, length
    return found, converged
