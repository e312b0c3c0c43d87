"""Inverse-variance pooling of studies, for many draws at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats

_GRID = np.append(0, np.geomspace(1e-6, 1, 40))
"""Shares of its upper bound at which the likelihood of the variance between studies is tried."""
_IDENTICAL = 1e-12


class Pooled(NamedTuple):
    """Each draw's meta-analysis."""

    mean: Floats
    variance: Floats
    """That of the mean."""
    between: Floats
    """The variance of the studies' true effects, tau squared."""
    q: Floats
    """Cochran's statistic."""
    i_squared: Floats
    """The share of a typical study's variance that is not chance."""
    freedom: Floats
    """The degrees of freedom of the mean's limits, which may be infinite."""


def _weighted(effects: Floats, variances: Floats, between: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the weights, the mean, and each study's squared distance from it."""
    weights = 1 / (variances + between[:, None])
    mean = (weights * effects).sum(axis=1) / weights.sum(axis=1)
    return weights, mean, (effects - mean[:, None]) ** 2


def _between(effects: Floats, variances: Floats) -> Floats:
    """Maximise the restricted likelihood, which may have more than one peak."""
    from scipy.optimize import elementwise

    def log_likelihood(between: Floats) -> Floats:
        weights, _, squares = _weighted(effects, variances, between)
        own = (np.log(weights) - weights * squares).sum(axis=1)
        return np.asarray(own - np.log(weights.sum(axis=1)))

    def score(between: Floats, draws: Floats) -> Floats:
        chosen = draws.astype(np.intp)
        weights, _, squares = _weighted(effects[chosen], variances[chosen], between)
        total = weights.sum(axis=1)
        return np.asarray((weights**2 * (squares + 1 / total[:, None])).sum(axis=1) - total)

    highest = 4 * (np.ptp(effects, axis=1) ** 2 + variances.max(axis=1))
    best = np.argmax([log_likelihood(share * highest) for share in _GRID], axis=0)
    bracket = [highest * _GRID[np.clip(best + step, 0, len(_GRID) - 1)] for step in (-1, 1)]
    root = elementwise.find_root(score, bracket, args=(np.arange(len(effects)),))
    return np.asarray(np.where(root.success, root.x, highest * _GRID[best]))


def among_studies(freedoms: Floats) -> Floats:
    """Reduce degrees of freedom, since among many studies some variance is far too small."""
    return freedoms - 4 * (len(freedoms) - 2) / (len(freedoms) - 1)


def _for_estimated_weights(weights: Floats, freedoms: Floats) -> Floats:
    """Return what multiplies the variance of a weighted mean (Meier 1953, Biometrics 9:59)."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    return np.asarray(1 + 4 * (shares * (1 - shares) / freedoms).sum(axis=1))


def pool(effects: Floats, variances: Floats, freedoms: Floats, random: bool) -> Pooled:
    """Pool (draws x studies) effects. A draw with any that is not finite gives NaN.

    Random effects take the variance between studies from REML (Viechtbauer 2005), and scale that
    of the mean by the studies' own scatter (Knapp and Hartung 2003). Both methods allow for the
    degrees of freedom of each study's variance.
    """
    effects, variances = np.broadcast_arrays(effects, variances)
    freedom = effects.shape[1] - 1
    with np.errstate(all="ignore"):
        effects = np.where(np.isfinite(effects + variances), effects, np.nan)
        weights, mean, squares = _weighted(effects, variances, np.zeros(len(effects)))
        q, total = (weights * squares).sum(axis=1), weights.sum(axis=1)
        if not random:
            # The reduction could leave none, so each study keeps a third of its own.
            reduced = np.maximum(among_studies(freedoms), freedoms / 3)
            variance = _for_estimated_weights(weights, reduced) / total
            of_mean = total**2 / (weights**2 / freedoms).sum(axis=1)
            return Pooled(mean, variance, 0 * mean, q, np.maximum(1 - freedom / q, 0), of_mean)
        typical = freedom * total / (total**2 - (weights**2).sum(axis=1))
        between = _between(effects, variances)
        weights, mean, squares = _weighted(effects, variances, between)
        scatter = (weights * squares).sum(axis=1) / freedom
        # Figures that agree to the last digit have been rounded, and are not without error.
        scatter = np.where(scatter < _IDENTICAL, 1, scatter)
        # Only the variance within a study rests on that study's degrees of freedom.
        factor = _for_estimated_weights(weights, freedoms / (variances * weights) ** 2)
        variance = factor * scatter / weights.sum(axis=1)
        return Pooled(mean, variance, between, q, between / (between + typical), freedom + 0 * mean)
