"""Drawing all the unknowns of an analysis together."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.base.ranges import Range, number
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.joint import Component, Draws, Joint, SimulatedControl
from pandas_qba.parameters.scalars import Coupling, Distribution, Scalar, Unknown

CORRELATION = Range(-1, 1, "between -1 and 1")
_EDGE = 2.0**-53
_NEGLIGIBLE = 0.01
"""The share of a distribution that may lie outside its parameter's range, to be discarded."""
_INSIDE = {(0.0, 1.0): "Beta or LogitNormal", (0.0, np.inf): "LogNormal"}


def coupling_of(members: tuple[Distribution, ...], correlation: object, what: str) -> Coupling:
    """Check that some distributions can all have one correlation."""
    shared = number("correlation", correlation, CORRELATION)
    if len(members) > 2 and shared < -1 / (len(members) - 1):
        # Rounded up, so that the limit as printed is allowed.
        least = -(1000 // (len(members) - 1)) / 1000
        raise ParameterError(
            f"{len(members)} {what} cannot all have the correlation {shared:g}. "
            f"It must be at least {least:g}."
        )
    return Coupling(members, shared)


def own_couplings(unknowns: Iterable[Unknown]) -> list[Coupling]:
    """List the couplings that ``correlate`` gave some of the unknowns."""
    found = (unknown._coupling for unknown in unknowns if isinstance(unknown, Distribution))
    return list(dict.fromkeys(coupling for coupling in found if coupling is not None))


def with_partners(unknowns: Sequence[Unknown]) -> list[Unknown]:
    """Add whatever ``correlate`` tied to some unknowns, or made them from."""
    partners = [member for coupling in own_couplings(unknowns) for member in coupling.members]
    originals = [partner._original for partner in partners if partner._original is not None]
    return list(dict.fromkeys([*unknowns, *partners, *originals]))


def centers(unknowns: Iterable[Unknown]) -> dict[Unknown, Floats]:
    """Return the one draw that point estimates use."""
    return {unknown: np.array([unknown._center()]) for unknown in unknowns}


def check_together(unknowns: Sequence[Unknown], couplings: Sequence[Coupling]) -> None:
    """Refuse unknowns that have no joint distribution."""
    lengths = sorted({len(unknown._array) for unknown in unknowns if isinstance(unknown, Draws)})
    if len(lengths) > 1:
        raise ParameterError(
            f"The Draws of one analysis are read at the same position, so they need one length, "
            f"but have the lengths {lengths}. Draws from one model must keep the same rows. If "
            "they come from separate sources, resample at random to the same length."
        )
    inputs = [
        u for unknown in unknowns if isinstance(unknown, SimulatedControl) for u in unknown.inputs
    ]
    if shared := [unknown for unknown in inputs if unknown in unknowns]:
        raise ParameterError(
            f"{shared[0]!r} is one unknown, but the negative control has already been simulated "
            "with other draws of it, or of one correlated with it. "
            "Take that correction out of both, since negative_control() "
            "removes a bias that they share, or create a separate distribution to take the two as "
            "independent."
        )
    originals = [u._original for u in unknowns if isinstance(u, Distribution) and u._original]
    if twice := [o for o in originals if o in unknowns or originals.count(o) > 1]:
        raise ParameterError(
            f"{twice[0]!r} is one unknown, but correlate() made a new one of it, and both are in "
            "this analysis. Use the results of one call to correlate() wherever it stands."
        )
    seen: dict[Distribution, tuple[set[Distribution], float]] = {}
    for members, correlation in couplings:
        for member in members:
            if seen.setdefault(member, (set(members), correlation)) != (set(members), correlation):
                raise ParameterError(
                    f"{member!r} is one unknown, but is correlated in two different ways. "
                    "Create a separate distribution for each."
                )


def seed_apart(seed: int, unknowns: Iterable[Unknown]) -> int:
    """Return a seed whose random numbers are independent of any Draws among the unknowns.

    Draws may come from a simulation with this very seed, and would then repeat its random numbers.
    Only their ranks enter, so that a seed still pairs runs whose Draws are shifted or rescaled.
    """
    draws = [unknown._array for unknown in unknowns if isinstance(unknown, Draws)]
    if not draws:
        return seed
    digest = hashlib.sha256(str(seed).encode())
    for values in draws:
        digest.update(np.unique(values, return_inverse=True)[1].astype("<i8").tobytes())
    return int.from_bytes(digest.digest(), "little")


def sample(
    unknowns: Sequence[Unknown],
    couplings: Sequence[Coupling],
    size: int,
    generator: np.random.Generator,
) -> dict[Unknown, Floats]:
    """Draw each unknown `size` times."""
    check_together(unknowns, couplings)
    uniform: dict[Unknown, Floats] = {}
    for members, correlation in couplings:
        scores = generator.standard_normal((len(members), size))
        # Equal correlations have two eigenvalues: one for the mean, one for all deviations.
        mean = scores.mean(axis=0)
        common = np.sqrt(max(0, 1 + (len(members) - 1) * correlation)) * mean
        coupled = common + np.sqrt(1 - correlation) * (scores - mean)
        uniform.update(zip(members, scipy.special.ndtr(coupled), strict=True))

    values: dict[Unknown, Floats] = {}
    joints: dict[Joint, Floats] = {}
    positions = None
    for unknown in unknowns:
        if isinstance(unknown, Distribution):
            drawn = uniform[unknown] if unknown in uniform else generator.random(size)
            values[unknown] = unknown._quantile(np.clip(drawn, _EDGE, 1 - _EDGE))
        elif isinstance(unknown, Component):
            if unknown.joint not in joints:
                joints[unknown.joint] = unknown.joint.sample(generator, size)
            values[unknown] = joints[unknown.joint][:, unknown.position]
        elif isinstance(unknown, Draws):
            if positions is None:
                length = len(unknown._array)
                positions = (
                    np.arange(size) if length == size else generator.integers(length, size=size)
                )
            values[unknown] = unknown._array[positions]
    return values


def check_range(scalar: Scalar, name: str, allowed: Range) -> None:
    """Refuse a number outside its range, or a distribution with much of its weight there."""
    if not scalar._unknowns():
        allowed.require(name, scalar._draw({}))
        return
    if isinstance(scalar, Unknown):
        typical = scalar._typical()
    else:
        unknowns = scalar._unknowns()
        drawn = sample(unknowns, own_couplings(unknowns), 2000, np.random.default_rng(0))
        typical = scalar._draw(drawn)
    outside = 1 - allowed.holds(typical).mean()
    if outside > _NEGLIGIBLE:
        kinds = _INSIDE.get((allowed.low, allowed.high), "Triangular")
        limits = f"low={allowed.low:g}"
        if allowed.high < np.inf:
            limits += f", high={allowed.high:g}"
        raise ParameterError(
            f"{name} must be {allowed.words}, but {outside:.0%} of {scalar!r} is not. Use a "
            f"distribution that stays inside, such as {kinds}, or truncate it, as in "
            f"Normal(mean, sd, {limits}). Write percentages as proportions."
        )
