"""Drawing all the unknowns of an analysis together, with any correlation between them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.base.ranges import Range, number
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.control_bias import SimulatedControl
from pandas_qba.parameters.joint import Component, Draws, Joint
from pandas_qba.parameters.scalars import Coupling, Distribution, Fixed, Scalar, Unknown, as_scalar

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
    """Draw each unknown `size` times. They must have passed `check_together`."""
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
                in_order = length == size
                positions = np.arange(size) if in_order else generator.integers(length, size=size)
            values[unknown] = unknown._array[positions]
    return values


def sample_of(scalar: Scalar, size: int) -> Floats:
    """Draw one parameter on its own, the same each time."""
    unknowns = scalar._unknowns()
    couplings = own_couplings(unknowns)
    check_together(unknowns, couplings)
    return scalar._draw(sample(unknowns, couplings, size, np.random.default_rng(0)))


def check_range(scalar: Scalar, name: str, allowed: Range) -> None:
    """Refuse a number outside its range, or a distribution with much of its weight there."""
    if not scalar._unknowns():
        allowed.require(name, scalar._draw({}))
        return
    typical = scalar._typical() if isinstance(scalar, Unknown) else sample_of(scalar, 2000)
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


def correlate(*parameters: Any, correlation: float) -> tuple[Any, ...]:
    """Couple some distributions, for use in any arguments of an analysis.

    Each draw is F^-1(Phi(Z)), where every pair of the standard normal Z has the correlation: a
    Gaussian copula. Each distribution keeps its shape.

    Parameters
    ----------
    *parameters : distribution or number
        Two or more. A number comes back as it is.
    correlation : float
        Between -1 and 1.

    Returns
    -------
    tuple
        Correlated copies of the parameters. Use them in place of those that you gave.

    References
    ----------
    Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
    https://doi.org/10.1007/978-3-030-82673-4

    Examples
    --------
    >>> import pandas_qba as qba
    >>> p1, p0 = qba.correlate(qba.Uniform(0.3, 0.5), qba.Uniform(0.1, 0.3), correlation=0.9)
    >>> adjusted = qba.Estimate(1.8, measure="RR").confounding(
    ...     risk_ratio=2, prevalence_exposed=p1, prevalence_unexposed=p0
    ... )
    >>> draws = adjusted.simulate(seed=1, random_error=False).draws
    >>> round(float(draws["prevalence_exposed"].corr(draws["prevalence_unexposed"])), 1)
    0.9
    """
    if len(parameters) < 2:
        raise ParameterError(
            "correlate() needs two or more parameters, each as its own argument: "
            "correlate(first, second, correlation=0.8)."
        )
    scalars = [as_scalar(parameter) for parameter in parameters]
    for parameter, scalar in zip(parameters, scalars, strict=True):
        if not isinstance(scalar, Distribution | Fixed):
            raise ParameterError(
                f"correlate() couples plain distributions, and {parameter!r} is something else. "
                "Correlate the distributions first, and then put them into By or into arithmetic. "
                "Draws carry their own dependence."
            )
    distributions = [scalar for scalar in scalars if isinstance(scalar, Distribution)]
    if len(set(distributions)) < len(distributions):
        raise ParameterError(
            "correlate() was given one object twice, which is one unknown, so its correlation is "
            "1. Create a separate distribution for each."
        )
    if coupled := [each for each in distributions if each._coupling is not None]:
        raise ParameterError(
            f"{coupled[0]!r} is already correlated. Give all the distributions that move together "
            "to one call."
        )
    twins = {distribution: distribution._twin() for distribution in distributions}
    coupling = coupling_of(tuple(twins.values()), correlation, "distributions")
    for original, twin in twins.items():
        twin._coupling, twin._original = coupling, original
    return tuple(
        twins[scalar] if isinstance(scalar, Distribution) else parameter
        for parameter, scalar in zip(parameters, scalars, strict=True)
    )
