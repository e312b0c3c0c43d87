"""The fast path: steps from the point fit's information, refined by each draw's own scores."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Binomial, Family, Poisson

_ITERATIONS = 30
_BLOCK = 2**19
"""Bytes handled at a time, so that each pass over them stays in the processor's cache."""
_STRAYED = 3.0
_FASTEST_RATE = 0.02
_SINGLE_NOISE = 1e-5
"""Steps shorter than this are lost in the rounding of single precision."""


class _Secant(NamedTuple):
    """A step, the fall in the score along it, and the inverse of their product."""

    move: Floats
    change: Floats
    weight: Floats


def _score(design: Floats, family: Family, statistic: Floats, coefficients: Floats) -> Floats:
    """Evaluate the score in the precision of `design`, which is (coefficients x rows)."""
    draws, size = len(coefficients), len(design)
    flat = coefficients.reshape(-1, size).astype(design.dtype, copy=False)
    fitted = np.zeros(flat.shape)
    length = max(512, _BLOCK // (len(flat) * design.itemsize))
    length = length if family.separable else design.shape[1]
    for first in range(0, design.shape[1], length):
        rows = slice(first, first + length)
        predictor = (flat @ design[:, rows]).reshape(draws, family.equations, -1)
        fitted += family.fitted(predictor, rows).reshape(len(flat), -1) @ design[:, rows].T
    return statistic.reshape(len(statistic), -1) - fitted.reshape(draws, -1)


def _score_at_one_point(design: Floats, family: Family, statistic: Floats, point: Floats) -> Floats:
    """Evaluate all draws' scores at shared coefficients, where they are linear in the totals."""
    means = family.per_unit().fitted((point.astype(design.dtype) @ design)[None], slice(None))
    fitted = family.total[:, 0] @ (design * means[0]).T
    return np.asarray(statistic[:, 0] - fitted)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(left[:, None] @ right[:, :, None])[:, 0]


def _direction(score: Floats, inverse: Floats, history: list[_Secant]) -> Floats:
    """Apply the BFGS inverse by its two-loop recursion (Nocedal and Wright 2006, section 7.2)."""
    step, shares = score.copy(), []
    for move, change, weight in reversed(history):
        shares.append(_dot(move, step) * weight)
        step -= shares[-1] * change
    step = step @ inverse
    for (move, change, weight), share in zip(history, reversed(shares), strict=True):
        step += (share - _dot(change, step) * weight) * move
    return step


def quasi_newton(
    basis: Basis, family: Family, start: Floats, inverse: Floats, tolerance: float, rough: bool
) -> tuple[Floats, Mask]:
    """Solve the score equations by BFGS from one `inverse` information; also say who converged.

    With `rough`, the early steps use single precision, which is twice as quick. Only a step summed
    in double precision can finish a draw. There is no line search: a draw that strays is abandoned,
    for Newton's method to take over.
    """
    found, converged = start.copy(), np.zeros(len(start), dtype=bool)
    active, pending = np.arange(len(start)), np.ones(len(start), dtype=bool)
    position, previous = start.reshape(len(start), -1), np.zeros(len(start))
    single = family.in_single_precision() if rough else None

    def evaluate(method: Callable[..., Floats], coefficients: Floats) -> Floats:
        statistic = family.statistic - basis.pull(coefficients.reshape(-1, *start.shape[1:]))
        if single is None:
            return method(basis.transposed, family, statistic, coefficients)
        return method(basis.single, single, statistic, coefficients)

    shared = isinstance(family, Binomial | Poisson) and (start == start[0]).all()
    score = evaluate(_score_at_one_point, start[0]) if shared else evaluate(_score, position)
    history: list[_Secant] = []
    for _ in range(_ITERATIONS):
        step = _direction(score, inverse, history)
        position = position + step
        length = np.sqrt(_dot(step, step))[:, 0]
        # What is left after a step is about its length times the rate at which steps shrink.
        rate = np.fmin(np.maximum(length / previous, _FASTEST_RATE), 1)
        exact = single is None
        if exact:
            done = pending & (length * rate < tolerance)
            found[active[done]] = position[done].reshape(-1, *start.shape[1:])
            converged[active[done]] = True
            pending &= ~done
        pending &= length < _STRAYED
        if not pending.any():
            break
        if ((length * rate**2 < tolerance) | (length < _SINGLE_NOISE))[pending].all():
            single = None
        # Dropping draws copies their data, which pays only once many have finished.
        if pending.mean() <= 0.5:
            active, position, score = active[pending], position[pending], score[pending]
            step, length, family = step[pending], length[pending], family.take(pending)
            single = None if single is None else single.take(pending)
            history = [_Secant(*(part[pending] for part in secant)) for secant in history]
            pending = pending[pending]
        following = evaluate(_score, position)
        curvature = _dot(step, score - following)
        telling = exact | (length > _SINGLE_NOISE)
        pending &= (curvature[:, 0] > 0) | ~telling
        history.append(
            _Secant(step, score - following, np.where(telling[:, None], 1 / curvature, 0))
        )
        score, previous = following, length
    return found, converged
