"""The fast path: steps from the point fit's information, refined by each draw's own scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Family

_ITERATIONS = 30
_STRAYED = 3.0
"""A draw that takes a longer step is left to Newton's method."""
_FASTEST_RATE = 0.02
"""Each step is assumed to leave at least this share of the distance."""
_SINGLE_NOISE = 1e-5
"""Steps shorter than this are lost in the rounding of single precision."""


class _Secant(NamedTuple):
    """A step, the fall in the score along it, and the inverse of their product."""

    move: Floats
    change: Floats
    weight: Floats


def _expected(basis: Basis, family: Family, coefficients: Floats) -> Floats:
    """Return the expected statistic at (draws x equations x size) coefficients."""
    if not family.separable:
        return basis.project(family.fitted(basis.predict(coefficients), slice(None)))

    def fitted(predictor: Floats, rows: slice) -> Floats:
        by_draw = predictor.reshape(*coefficients.shape[:2], -1)
        return family.fitted(by_draw, rows).reshape(predictor.shape)

    return basis.through(coefficients.reshape(-1, basis.size), fitted).reshape(coefficients.shape)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(left[:, None] @ right[:, :, None])[:, 0]


def _direction(score: Floats, inverse: Floats | float, history: list[_Secant]) -> Floats:
    """Apply the BFGS inverse by its two-loop recursion (Nocedal and Wright 2006, section 7.2).

    A number in place of the first `inverse` is only a scale, which each step then corrects.

    Nocedal and Wright 2006: https://doi.org/10.1007/978-0-387-40065-5
    """
    step, shares = score.copy(), []
    for move, change, weight in reversed(history):
        shares.append(_dot(move, step) * weight)
        step -= shares[-1] * change
    if isinstance(inverse, np.ndarray):
        step = step @ inverse
    elif usable := [secant for secant in history if secant.weight.all()]:
        step /= usable[-1].weight * _dot(usable[-1].change, usable[-1].change)
    else:
        step *= inverse
    for (move, change, weight), share in zip(history, reversed(shares), strict=True):
        step += (share - _dot(change, step) * weight) * move
    return step


def quasi_newton(
    basis: Basis,
    family: Family,
    start: Floats,
    inverse: Floats | float,
    tolerance: float,
    rough: bool,
) -> tuple[Floats, Mask]:
    """Solve the score equations by BFGS from one `inverse` information; also say who converged.

    With `rough`, the early steps use single precision, which is twice as quick. A fine
    `tolerance` needs a last step in double precision. There is no line search: a draw that strays
    is abandoned, for Newton's method to take over. One that is merely slow is returned as far as it
    has come.
    """
    found, converged = start.copy(), np.zeros(len(start), dtype=bool)
    active, pending = np.arange(len(start)), np.ones(len(start), dtype=bool)
    position, previous = start.reshape(len(start), -1), np.zeros(len(start))
    single = family.in_single_precision() if rough else None
    needs_double = tolerance < _SINGLE_NOISE

    def evaluate(coefficients: Floats) -> Floats:
        coefficients = coefficients.reshape(-1, *start.shape[1:])
        if single is None:
            expected = _expected(basis, family, coefficients)
        else:
            expected = _expected(basis, single, coefficients.astype(np.float32))
        score = family.statistic - basis.penalty_gradient(coefficients) - expected
        return score.reshape(len(coefficients), -1)

    score = evaluate(position)
    history: list[_Secant] = []
    for _ in range(_ITERATIONS):
        step = _direction(score, inverse, history)
        position = position + step
        length = np.sqrt(_dot(step, step))[:, 0]
        # What is left after a step is about its length times the rate at which steps shrink.
        # Far from the start the curvature differs, so a low rate is trusted less there.
        travelled = position - start[active].reshape(position.shape)
        fastest = np.maximum(_dot(travelled, travelled)[:, 0], _FASTEST_RATE)
        rate = np.fmin(np.maximum(length / previous, fastest), 1)
        exact = single is None
        if exact or not needs_double:
            done = pending & (length * rate < tolerance)
            found[active[done]] = position[done].reshape(-1, *start.shape[1:])
            converged[active[done]] = True
            pending &= ~done
        pending &= length < _STRAYED
        if not pending.any():
            break
        is_near = needs_double & (length * rate**2 < tolerance)
        if (is_near | (length < _SINGLE_NOISE))[pending].all():
            single = None
        # Dropping draws copies their data, which pays only once many have finished.
        if pending.mean() <= 0.5:
            active, position, score = active[pending], position[pending], score[pending]
            step, length, family = step[pending], length[pending], family.take(pending)
            single = None if single is None else single.take(pending)
            history = [_Secant(*(part[pending] for part in secant)) for secant in history]
            pending = pending[pending]
        following = evaluate(position)
        change = score - following
        curvature = _dot(step, change)
        above_noise = exact | (length > _SINGLE_NOISE)
        pending &= (curvature[:, 0] > 0) | ~above_noise
        history.append(_Secant(step, change, np.where(above_noise[:, None], 1 / curvature, 0)))
        score, previous = following, length
    found[active[pending]] = position[pending].reshape(-1, *start.shape[1:])
    return found, converged
