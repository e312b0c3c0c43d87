"""The bias of an estimate, as one negative control or several show it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.parameters.scalars import Distribution, Unknown

_SPREADS = np.geomspace(1e-4, 1e3, 600)
"""The grid of s, in units of the controls' typical deviation."""
_BIASES = np.sinh(np.linspace(-8, 8, 801))


class SimulatedControl(Distribution):
    """What other analyses show, independent of everything in this one."""

    def __init__(self, inputs: Sequence[Unknown]) -> None:
        super().__init__()
        self.inputs = list(inputs)
        """The unknowns that their simulations drew."""


class Empirical(SimulatedControl):
    """The draws of another simulation."""

    def __init__(self, values: Floats, inputs: Sequence[Unknown]) -> None:
        super().__init__(inputs)
        self._sorted = np.sort(values)

    def _quantile(self, probabilities: Floats) -> Floats:
        return self._sorted[(probabilities * len(self._sorted)).astype(np.intp)]

    def __repr__(self) -> str:
        return f"{len(self._sorted):,} simulated values with median {self._center():.4g}"


class ControlBias(SimulatedControl):
    """One more draw from Normal(m, s^2), where each control's estimate is Normal(m, s^2 + se^2).

    The `effects` and their `errors` are on the log scale for a ratio. Point estimates use the
    maximum-likelihood m. Draws carry the uncertainty of m and s, under a flat prior for m and
    Jeffreys's for s. For controls without error that gives the exact prediction interval, by t.

    Schuemie and others (2014), Statistics in Medicine 33:209. https://doi.org/10.1002/sim.5925
    """

    def __init__(
        self, effects: Floats, errors: Floats, is_ratio: bool, inputs: Sequence[Unknown]
    ) -> None:
        super().__init__(inputs)
        self.effects, self.errors, self._is_ratio = effects, errors, is_ratio
        unit = float(np.sqrt(effects.var() + np.median(errors) ** 2))
        spreads = unit * _SPREADS
        means, precisions, log_likelihoods = self._profile(spreads)
        self.spread = self._likeliest(spreads, int(log_likelihoods.argmax()))
        self.mean = float(self._profile(np.array([self.spread]))[0][0])

        # One factor of s is the prior's, and the other the width of a step on the log scale.
        prior = spreads**2 * np.sqrt((precisions**2).sum(axis=1))
        of_mean = precisions.sum(axis=1)
        weights = prior * np.exp(log_likelihoods - log_likelihoods.max()) / np.sqrt(of_mean)
        deviations = np.sqrt(spreads**2 + 1 / of_mean)
        weights /= weights.sum()
        self._biases = self.mean + deviations[weights.argmax()] * _BIASES
        below = scipy.special.ndtr((self._biases[:, None] - means) / deviations) @ weights
        self._scores = scipy.special.ndtri(np.clip(below, 1e-15, 1 - 1e-15))

    def _profile(self, spreads: Floats) -> tuple[Floats, Floats, Floats]:
        """Return, for each s, the best m, the controls' precisions and the log-likelihood."""
        precisions = 1 / (spreads[:, None] ** 2 + self.errors**2)
        means = precisions @ self.effects / precisions.sum(axis=1)
        squares = precisions * (self.effects - means[:, None]) ** 2
        return means, precisions, (np.log(precisions) - squares).sum(axis=1) / 2

    def _likeliest(self, spreads: Floats, best: int) -> float:
        if best == 0:
            return 0.0
        found = scipy.optimize.minimize_scalar(
            lambda spread: -self._profile(np.array([spread]))[2][0],
            bounds=(spreads[best - 1], spreads[min(best + 1, len(spreads) - 1)]),
            options={"xatol": 1e-10 * spreads[best]},
        )
        return float(found.x)

    def _center(self) -> float:
        return float(np.exp(self.mean)) if self._is_ratio else self.mean

    def _quantile(self, probabilities: Floats) -> Floats:
        biases = np.interp(scipy.special.ndtri(probabilities), self._scores, self._biases)
        return np.asarray(np.exp(np.clip(biases, -700, 700)) if self._is_ratio else biases)

    def __repr__(self) -> str:
        scale = " on the log scale" if self._is_ratio else ""
        return (
            f"{len(self.effects):,} controls, whose bias has the mean {self.mean:.3g} and the "
            f"standard deviation {self.spread:.3g}{scale}"
        )
